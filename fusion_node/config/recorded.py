"""The config as a recording keeps it: all that bears on the results, and nothing of the machine."""

from pathlib import Path

from msgspec.structs import replace

from fusion_node.config.kinds import check_kind
from fusion_node.config.network import Network
from fusion_node.config.schema import DEFAULT_INPUT, Config, Output, Zone
from fusion_node.config.tomlfile import as_toml, parse_toml


def recorded_text(network: Network) -> str:
    """Keys, addresses and folders stay out, and so does `[http]`, whose tiles may carry a token."""
    config = network.config
    bare = replace(config, input=replace(config.input, bind=DEFAULT_INPUT), output=Output())
    bare = replace(bare, http=None, security=None, recording=None, state=None, history=None)
    return as_toml(replace(bare, zones=zones_without_files(network)))


def zones_without_files(network: Network) -> tuple[Zone, ...]:
    """For a config that is to be read from another folder."""
    return tuple(
        replace(stated, geojson=None, polygons_m=placed.polygons_m) if stated.geojson else stated
        for stated, placed in zip(network.config.zones, network.zones, strict=True)
    )


def recorded_network(text: str, path: Path) -> Network:
    name = Path(f"the config in {path}")
    return Network(parse_toml(text, name, Config, check_kind), name)
