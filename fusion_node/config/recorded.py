"""The config as a recording keeps it: all that bears on the results, and nothing of the machine."""

from pathlib import Path

from msgspec.structs import replace

from fusion_node.config.kinds import check_kind
from fusion_node.config.network import Network
from fusion_node.config.schema import DEFAULT_INPUT, Config, Output
from fusion_node.config.tomlfile import as_toml, parse_toml


def recorded_text(network: Network) -> str:
    """Keys, addresses and folders stay out, and so does `[http]`, whose tiles may carry a token."""
    config = network.config
    bare = replace(config, input=replace(config.input, bind=DEFAULT_INPUT), output=Output())
    return as_toml(replace(bare, http=None, security=None, recording=None, state=None))


def recorded_network(text: str, path: Path) -> Network:
    name = Path(f"the config in {path}")
    return Network(parse_toml(text, name, Config, check_kind), name)
