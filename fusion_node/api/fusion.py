"""`fusion_node.Fusion`: a node's stages, which take one report at a time."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import msgspec

from fusion_node.api.configs import ConfigLike, network_from, plain
from fusion_node.errors import InputError
from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.decode import diagnose
from fusion_node.fusion.intake import Intake
from fusion_node.fusion.pipeline import Pipeline
from fusion_node.warmup import warm_up
from fusion_node.wire.messages import VERSION, Estimate, Report, Track, topic

# These are no faults of a report itself, so they are only counted.
_OF_TRAFFIC = ("duplicate", "late", "over_quota", "overload")


class Messages(list[Estimate | Track]):
    """A list of the messages that a node would publish, in its order."""

    @property
    def estimates(self) -> list[Estimate]:
        """The fixes among them."""
        return [each for each in self if isinstance(each, Estimate)]

    @property
    def tracks(self) -> list[Track]:
        """The updates and the ends of tracks among them."""
        return [each for each in self if isinstance(each, Track)]


class Fusion:
    """A node with no sockets: reports go in, and the messages that it would publish come out.

    `config` is the path of a node's TOML file, or a mapping with the same keys; by default it is the
    paper's network. There are tracks if it has the table `tracking`. Nothing is printed, recorded or
    saved. A bad config raises `fusion_node.InputError`. The first one compiles for about a minute.

        fusion = fusion_node.Fusion("node.toml")
        for report in reports:
            for track in fusion.add(report).tracks:
                print(track.track, track.time_us, track.position_m, track.covariance_m2)
        last = fusion.finish()

    `counters` is a dictionary that accounts for every report, as a node's status does.
    """

    def __init__(self, config: ConfigLike | None = None) -> None:
        self._network = network = network_from(config)
        warm_up(lambda _: None, network)
        self.counters: dict[str, int] = new_counters()
        self._intake, self._pipeline = (
            Intake(network, self.counters),
            Pipeline(network, self.counters),
        )
        self._clock_of = dict(zip(network.ids, network.clock_of, strict=True))
        self._offsets_s: dict[int | None, float] = {}  # from each clock to `_now`
        self._now = self._coasted_at = 0.0
        self._has_finished = False

    def add(self, report: Mapping[str, Any] | Report, arrival_s: float | None = None) -> Messages:
        """Take one sensor's report, and give the estimates and tracks that this completes.

        report     A mapping with the keys of a sensor's message: `sensor`, `time_us` and `delays_s`, and
                   any others, such as `rates_mps` or `azimuths_deg`. `v` may be left out.
        arrival_s  When it came, in seconds on any steady clock. A dwell that lacks a report waits for
                   `input.join_timeout_s` on that clock. By default the reports' own times stand for it.

        A malformed report raises `fusion_node.InputError`, and the next can still be added. One that is
        late or repeated is only counted.
        """
        if self._has_finished:
            raise InputError("this Fusion has finished; make a new one")
        if not (arrival_s is None or _is_finite(arrival_s)):
            raise InputError(f"arrival_s must be a number of seconds, not {arrival_s!r}")
        name, time_us, frames = _encoded(report)
        if name in self._clock_of and isinstance(time_us, int):
            self._advance(self._clock_of[name], time_us / 1e6, arrival_s)
        refused = self._malformed()
        self._intake.join.expire(self._now)
        self._intake.take_all([frames], self._now)
        if self._malformed() > refused:
            refusal = diagnose(self._network, frames)
            raise InputError(f"the report is refused as {refusal.reason}: {refusal.detail}")
        messages = self._solve()
        if self._now >= self._coasted_at + self._network.config.output.status_interval_s:
            self._coasted_at = self._now
            self._pipeline.let_tracks_coast(self._intake.sensors, self._now)
            messages += self._pipeline.take_tracks()
        return messages

    def finish(self) -> Messages:
        """Solve all that still waits, and end every track. Nothing can be added after this."""
        self._has_finished = True
        self._intake.join.close_all(self._now)
        messages = self._solve()
        messages += self._pipeline.take_tracks(is_last=True)
        return messages

    def _malformed(self) -> int:
        counters = self.counters
        return counters["reports_rejected"] - sum(
            counters[f"reports_rejected_{r}"] for r in _OF_TRAFFIC
        )

    def _advance(self, clock: int, time_s: float, arrival_s: float | None) -> None:
        """Each clock of the sensors moves the node's own on. One that has jumped back goes on from there."""
        key, time_s = (clock, time_s) if arrival_s is None else (None, arrival_s)
        lag_s = self._now - time_s - self._offsets_s.get(key, -math.inf)
        if lag_s > self._network.config.input.replay_pause_s:
            self._offsets_s[key] = self._now - time_s
        self._now = max(self._now, time_s + self._offsets_s[key])

    def _solve(self) -> Messages:
        dwells = self._intake.join.backlog.take(-math.inf, 1 << 60)
        if not dwells:
            return Messages()
        estimates = [each.estimate for each in self._pipeline.solve(dwells)]
        return Messages([*estimates, *self._pipeline.take_tracks()])


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def _encoded(report: Mapping[str, Any] | Report) -> tuple[str, object, list[bytes]]:
    """Its sensor, its time, and its frames. As bytes it meets the very checks of a live node."""
    if not isinstance(report, Mapping | Report):
        raise InputError(f"a report must be a mapping, not {type(report).__name__}")
    try:
        fields = (
            msgspec.to_builtins(report, enc_hook=float) if isinstance(report, Report) else report
        )
        fields = {"v": VERSION} | plain(fields)
        name = str(fields.get("sensor"))
        return name, fields.get("time_us"), [topic("delay", name), msgspec.msgpack.encode(fields)]
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"the report is refused as malformed: {error}") from None
