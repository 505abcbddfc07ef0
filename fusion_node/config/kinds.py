"""Which keys of a config belong to which kind of network."""

from collections.abc import Iterator
from typing import Any

KINDS = ("active", "tdoa", "passive")
_OF_ACTIVE = (
    *("transmitter", "transmitters", "receivers.transmitter"),
    *("input.time_tolerance_us", "solver.estimator", "solver.refine"),
    *("solver.require_transmitter", "solver.geometry_cache_entries"),
)
# The keys that not every kind has, each with the kinds that do.
_KINDS_OF = {
    **dict.fromkeys(_OF_ACTIVE, ("active",)),
    **dict.fromkeys(("association", "receivers.delay_reference"), ("active", "passive")),
    **dict.fromkeys(
        (
            "receivers.rate_ambiguity_mps",
            "receivers.rate_notch_mps",
            "receivers.rate_max_mps",
            "receivers.excess_path_max_m",
        ),
        ("active", "passive"),
    ),
    **dict.fromkeys(("illuminators", "receivers.illuminator"), ("passive",)),
    **dict.fromkeys(
        ("targets.stated_height_sigma_m", "receivers.clock", "clocks", "beacons"), ("tdoa",)
    ),
    "receivers.counter_period_s": ("tdoa",),
}


def _keys_of(document: dict[str, Any]) -> Iterator[str]:
    for name, value in document.items():
        yield name
        for table in value if isinstance(value, list) else [value]:
            yield from (f"{name}.{key}" for key in (table if isinstance(table, dict) else ()))


def check_kind(document: dict[str, Any]) -> None:
    """Raise ValueError for a key that the document's kind has no use for."""
    node = document.get("node")
    kind, keys = (
        node.get("kind", "active") if isinstance(node, dict) else "active",
        set(_keys_of(document)),
    )
    for key, kinds in _KINDS_OF.items():
        if key in keys and kind in KINDS and kind not in kinds:
            raise ValueError(
                f'{key} belongs to kind = "{kinds[0]}", and node.kind is "{kind}"; remove it'
            )
    if kind == "active" and keys.isdisjoint(("transmitter", "transmitters")):
        raise ValueError(
            'the key transmitter is missing; add it, or for receivers alone set node.kind = "tdoa"'
        )
