"""The radars of a capture, as the start of a config."""

import math
import statistics
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from fusion_node.bridges.asterix_in.feed import Timed
from fusion_node.bridges.asterix_in.records import Mark, Plot, Source

_SHORTEST_TURN_S, _LONGEST_TURN_S, _MOST_STEPS, _MOST_ADDRESSES = 0.5, 20.0, 1000, 4096
_HEAD = """\
[node]
geoid_height_m = 0.0             # how far sea level lies above the ellipsoid here

[http]

[targets]
height_min_m = -500.0            # a pressure altitude can be below zero
height_max_m = 16000.0
speed_max_mps = 350.0
acceleration_max_mps2 = 15.0
stated_height_sigma_m = 250.0    # the error of a pressure altitude

[tracking]
"""


@dataclass
class _Radar:
    counts: Counter[str] = field(default_factory=Counter)
    farthest_m: float = 0.0
    stated_period_s: float | None = None
    site: tuple[float, float, float] | None = None
    # When each mark, or each aircraft, last came; and for each of those two, the steps between such times.
    last_s: dict[float | str, float] = field(default_factory=dict)
    steps_s: dict[str, deque[float]] = field(
        default_factory=lambda: defaultdict(lambda: deque(maxlen=_MOST_STEPS))
    )

    def note(self, time_s: float, record: Plot | Mark) -> None:
        key: float | str | None
        if isinstance(record, Plot):
            self.counts.update(
                plots=1, addresses=bool(record.address), untimed=record.time_s is None
            )
            self.farthest_m, key, sort = (
                max(self.farthest_m, record.range_m),
                record.address,
                "aircraft",
            )
        else:
            self.counts["north marks"] += record.is_north
            self.stated_period_s, self.site = (
                record.period_s or self.stated_period_s,
                record.site or self.site,
            )
            key, sort = record.azimuth_deg, "marks"
        if key is None or record.time_s is None:
            return
        if (
            _SHORTEST_TURN_S
            < (step_s := time_s - self.last_s.get(key, -math.inf))
            < _LONGEST_TURN_S
        ):
            self.steps_s[sort].append(step_s)
        if len(self.last_s) >= _MOST_ADDRESSES:
            self.last_s.clear()
        self.last_s[key] = time_s

    def period_line(self) -> str:
        for sort in ("marks", "aircraft"):
            if steps_s := self.steps_s[sort]:
                usual_s = statistics.median_low(steps_s)
                period_s = statistics.fmean(
                    step for step in steps_s if abs(step / usual_s - 1) < 0.05
                )
                return f"scan_period_s = {period_s:.4g}  # as its {sort} come round"
        if self.stated_period_s:
            return f"scan_period_s = {self.stated_period_s:.4g}  # as it states"
        return "scan_period_s = 5.0  # a guess; the capture does not show it"

    def lines(self, sac: int, sic: int, is_placed: bool) -> Iterator[str]:
        counts = self.counts
        yield (
            f"[[transmitters]]  # {counts['plots']:,} plots, {counts['addresses']:,} with an address, "
            f"{counts['untimed']:,} with no time; {counts['north marks']:,} north marks"
        )
        yield from (f'id = "radar-{sac}-{sic}"', f"sac = {sac}", f"sic = {sic}")
        if self.site:
            yield "site = {{ latitude_deg = {:.5f}, longitude_deg = {:.5f}, height_m = {:.1f} }}".format(
                *self.site
            )
        elif is_placed:
            yield "position_m = [0.0, 0.0, 0.0]  # it states no site; put its own here"
        else:
            yield "site = { latitude_deg = ?, longitude_deg = ?, height_m = ? }"
        yield from (
            "range_sigma_m = 50.0  # a guess, as is the next",
            "azimuth_sigma_deg = 0.1",
            self.period_line(),
        )
        if self.farthest_m:
            yield f"# range_max_m = {1000.0 * math.ceil(self.farthest_m / 1000)}  # its farthest plot"


def config_of(records: Iterable[Timed]) -> str:
    """Of several radars, those with no site are commented out, but for the busiest if none has one."""
    radars = defaultdict[Source, _Radar](_Radar)
    for time_s, record in records:
        radars[record.source].note(time_s, record)
    busiest = max(
        radars.values(),
        key=lambda radar: radar.counts["plots"] - radar.counts["untimed"],
        default=None,
    )
    has_sites, tables = any(radar.site for radar in radars.values()), []
    for source, radar in sorted(radars.items()):
        is_placed = bool(radar.site) or (radar is busiest and not has_sites)
        tables.append(
            "".join(
                f"{'' if is_placed else '# '}{line}\n" for line in radar.lines(*source, is_placed)
            )
        )
    return "\n".join([_HEAD, *tables])
