"""A node's config, from the radars' own."""

import math
from itertools import chain, count

from fusion_node.bridges.blah2.frames import Place, RadarConfig
from fusion_node.bridges.blah2.radar import as_id

_HEAD = """\
# Written by fusion-node blah2 from the radars' own configs. docs/configuration.md lists every key.
# The heights are their altitudes as they stand; the node takes them as above the WGS84 ellipsoid.

[node]
id = "blah2"
kind = "passive"
refractivity = 315.0

[http]
bind = "127.0.0.1:8555"

[targets]
height_min_m = {floor_m:.1f}
height_max_m = {ceiling_m:.1f}

[tracking]
"""
_ILLUMINATOR = """
[[illuminators]]
id = "{id}"
site = {site}
frequency_hz = {frequency_hz!r}
"""
_RECEIVER = """
[[receivers]]
id = "{id}"
illuminator = "{illuminator}"
site = {site}
sigma_s = 1e-7
rate_sigma_mps = 1.0
delay_reference = "direct_path"
"""
_HIGHEST_FLIGHT_M = 15_000.0


def _site(at: Place) -> str:
    return f"{{ latitude_deg = {at.latitude}, longitude_deg = {at.longitude}, height_m = {at.altitude} }}"


def node_config(radars: dict[str, RadarConfig]) -> str:
    """As TOML. Radars that name one place and one frequency share an illuminator."""
    towers: dict[tuple[str, float], str] = {}
    receivers = []
    for name, radar in radars.items():
        key = _site(radar.location.tx), radar.capture.fc
        if key not in towers:
            stem = as_id(str(radar.location.tx.name or "")) or "tower"
            names = chain([stem], (f"{stem}-{k}" for k in count(2)))
            towers[key] = next(each for each in names if each not in (*towers.values(), *radars))
        site = _site(radar.location.rx)
        receivers.append(_RECEIVER.format(id=name, illuminator=towers[key], site=site))
        receivers += [f"{key} = {value}\n" for key, value in radar.windows().items()]
    floor_m = math.floor(min(radar.location.rx.altitude for radar in radars.values()))
    return "".join(
        [
            _HEAD.format(floor_m=floor_m, ceiling_m=floor_m + _HIGHEST_FLIGHT_M),
            *(_ILLUMINATOR.format(id=n, site=s, frequency_hz=f) for (s, f), n in towers.items()),
            *receivers,
        ]
    )
