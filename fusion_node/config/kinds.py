"""The kinds of network: what differs between them, and which keys of a config belong to each."""

from collections.abc import Iterator
from typing import Any, NamedTuple


class Kind(NamedTuple):
    """What holds for a whole network. What holds for one link is in `Network`'s sequences."""

    name: str
    # What a receiver hears if it names no transmitter and no illuminator: one of those, or "emitter".
    default_source: str
    table: str  # what the delays of its tables are: "echoes", "arrivals" or "both"
    signal_source: str | None  # the word for what the config gives a frequency to
    centre: str  # the word for the places from whose middle ranges count
    summary: str  # how `check` describes it, as a template
    name_columns: tuple[str, ...] = ()  # of a table, which name a signal and its emitter
    always_has_rates: bool = False
    wide_table_refusal: str | None = None  # why a table cannot have one column for each sensor


KINDS = {
    "active": Kind(
        name="active",
        default_source="transmitter",
        table="echoes",
        signal_source="transmitter",
        centre="sites",
        summary="of the sites' middle; {transmitters} transmitters",
    ),
    "tdoa": Kind(
        name="tdoa",
        default_source="emitter",
        table="arrivals",
        signal_source=None,
        centre="receivers",
        summary="of their middle; tdoa",
        name_columns=("signal", "emitter"),
    ),
    "passive": Kind(
        name="passive",
        default_source="illuminator",
        table="echoes",
        signal_source="illuminator",
        centre="receivers",
        summary="of their middle; {illuminators} illuminators; passive",
        always_has_rates=True,
        wide_table_refusal=(
            "a passive network's pairs keep no common schedule, so its table has a row for each "
            "echo, with the columns time_s, sensor, delay_us and rate_mps"
        ),
    ),
    "mixed": Kind(
        name="mixed",
        default_source="emitter",
        table="both",
        signal_source="transmitter and illuminator",
        centre="sites",
        summary="of the sites' middle; {transmitters} transmitters; {illuminators} illuminators; mixed",
        name_columns=("signal", "emitter"),
        wide_table_refusal=(
            "a mixed network's sensors keep no common schedule, so its table has a row for each "
            "detection, with the columns time_s and sensor"
        ),
    ),
}
_OF_ACTIVE = (
    *("transmitter", "transmitters", "receivers.transmitter"),
    *("input.time_tolerance_us", "solver.estimator", "solver.refine"),
    *("solver.require_transmitter", "solver.geometry_cache_entries"),
)
# The keys that not every kind has, each with the kinds that do. A mixed network has them all.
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
    **dict.fromkeys(("receivers.clock", "clocks", "beacons"), ("tdoa",)),
    "receivers.counter_period_s": ("tdoa",),
}
_OF_DELAYS = (
    *("sigma_s", "delay_offset_s", "excess_path_max_m"),
    *("rate_sigma_mps", "rate_ambiguity_mps", "rate_notch_mps", "rate_max_mps"),
)


def _keys_of(document: dict[str, Any]) -> Iterator[str]:
    for name, value in document.items():
        yield name
        for table in value if isinstance(value, list) else [value]:
            yield from (f"{name}.{key}" for key in (table if isinstance(table, dict) else ()))


def check_kind(document: dict[str, Any]) -> None:
    """Raise ValueError for a key that the document's kind has no use for."""
    node = document.get("node")
    kind = node.get("kind", "active") if isinstance(node, dict) else "active"
    keys = set(_keys_of(document))
    for key, kinds in _KINDS_OF.items():
        if (
            key in keys
            and isinstance(kind, str)
            and kind in KINDS
            and kind not in (*kinds, "mixed")
        ):
            raise ValueError(
                f'{key} belongs to kind = "{kinds[0]}", and node.kind is "{kind}"; remove it'
                ', or set kind = "mixed"'
            )
    for key in _OF_DELAYS:
        if f"direction_finders.{key}" in keys:
            raise ValueError(
                f"direction_finders measure only angles, and have no {key}; remove it, or list "
                "that sensor under [[receivers]]"
            )
    has_only_bearings = "direction_finders" in keys and "receivers" not in keys
    if (
        kind == "active"
        and keys.isdisjoint(("transmitter", "transmitters"))
        and not has_only_bearings
    ):
        raise ValueError(
            'the key transmitter is missing; add it, or for receivers alone set node.kind = "tdoa"'
        )
