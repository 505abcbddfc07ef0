"""A config that a caller gives as a path or as a mapping."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fusion_node.config.kinds import check_kind
from fusion_node.config.network import Network, load_network
from fusion_node.config.schema import Config
from fusion_node.config.tomlfile import convert_document
from fusion_node.errors import InputError

ConfigLike = str | os.PathLike[str] | Mapping[str, Any]


def plain(value: Any) -> Any:
    """With Python's own lists and numbers in the place of NumPy's."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def network_from(config: ConfigLike | None) -> Network:
    if config is None or isinstance(config, str | os.PathLike):
        return load_network(None if config is None else Path(config))
    if not isinstance(config, Mapping):
        raise InputError(f"config must be a path or a mapping, not {type(config).__name__}")
    name = Path("config")
    return Network(convert_document(plain(config), name, Config, check_kind), name).checked()
