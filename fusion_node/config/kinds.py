"""Which keys of a config belong to which kind of network."""

from collections.abc import Iterator
from typing import Any

KINDS = ("active", "tdoa")
_OWN_KEYS = {
    "active": (
        *("transmitter", "association", "input.time_tolerance_us", "receivers.delay_reference"),
        *("solver.estimator", "solver.refine", "solver.require_transmitter"),
        "solver.geometry_cache_entries",
    ),
    "tdoa": ("targets.stated_height_sigma_m",),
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
    for other in KINDS if kind in KINDS else ():
        for key in _OWN_KEYS[other] if other != kind else ():
            if key in keys:
                raise ValueError(
                    f'{key} belongs to kind = "{other}", and node.kind is "{kind}"; remove it'
                )
    if kind == "active" and "transmitter" not in keys:
        raise ValueError(
            'the key transmitter is missing; add it, or for receivers alone set node.kind = "tdoa"'
        )
