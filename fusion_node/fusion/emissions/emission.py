"""One signal, as the receivers heard it."""

from dataclasses import dataclass, field

from fusion_node.fusion.dwell import Dwell
from fusion_node.wire.messages import Arrivals


@dataclass(slots=True)
class Emission(Dwell):
    """It is this kind's dwell. Its `time_us` is about that of the arrival that opened it."""

    picks: dict[int, int] = field(
        default_factory=dict
    )  # by sensor: the arrival's index in its report
    signal: str | None = None

    def stated(self) -> tuple[str | None, float | None]:
        """The emitter and its height, as most of the receivers give them."""
        emitters, heights = [], []
        for i, k in sorted(self.picks.items()):
            report = self.reports[i]
            assert isinstance(report, Arrivals)
            if report.emitters and (emitter := report.emitters[k]) is not None:
                emitters.append(emitter)
            if report.stated_heights_m and (height_m := report.stated_heights_m[k]) is not None:
                heights.append(height_m)
        return (
            max(emitters, key=emitters.count) if emitters else None,
            sorted(heights)[len(heights) // 2] if heights else None,
        )
