"""Choose which of a node's fixes calibration looks at, and when."""

import math
from collections.abc import Iterable

from fusion_node.calibration.history import WINDOW
from fusion_node.calibration.noise import NoiseWatch
from fusion_node.calibration.plot_pairs import PlotPairs
from fusion_node.calibration.samples import COLUMNS, SLACK, Sample
from fusion_node.calibration.sampling import Sampler
from fusion_node.calibration.surprise import Surprise
from fusion_node.model.dwell import Dwell, Emission, Located, Solved
from fusion_node.model.links import Links
from fusion_node.wire.messages import Track

# Once the window is full, one fix in this many is sampled, or one in this much time.
_STRIDE, _STRIDE_US = 32, 30_000
# While nothing changes it is a quarter of that. A healthy network whose fixes show no surprise gets far
# less, since a sample costs more than its fix.
_CALM_PACE, _RESTING_PACE = 1 / 4, 1 / 128
_LOT, _LOT_US = 32, 1_000_000  # Samples are taken when there are so many, or they are so old.
_UNKNOWNS = 3
_MOST_BARREN = 64  # dwells in a row in which enough sensors have echoes, and there is no fix


class Selection:
    def __init__(self, links: Links) -> None:
        self._links, self._network = links, links.network
        network = links.network
        self.sampler = Sampler(links)
        self._is_level = not math.isnan(network.known_height_m)
        has_pairs = network.plot_radars and len(network.ids) > 1 and network.config.tracking
        self.pairs = PlotPairs(network, self.sampler) if has_pairs else None
        self._offered_at_us = self._taken_at_us = 0
        self.start_again()

    def start_again(self) -> None:
        self._fixes: Solved = []
        self._unsolved: list[Emission] = []
        self._paired: list[Sample] = []
        self._credit, self._barren = 0.0, 0
        self._surprise, self._wary_for = Surprise(), 0
        self.set_pace(False, False, False)

    def set_pace(self, is_full: bool, is_calm: bool, is_healthy: bool) -> None:
        """It is calm once the conclusion has long stayed the same, and healthy if that names no fault."""
        calm_pace = _RESTING_PACE if is_healthy and self._wary_for <= 0 else _CALM_PACE
        self._pace = (calm_pace if is_calm else 1.0) if is_full else float(_STRIDE)
        self._lot_us = math.inf if is_calm else _LOT_US

    @property
    def has_lost_all_fixes(self) -> bool:
        return self._barren > _MOST_BARREN

    def offer(self, dwells: list[Dwell], trusted: Solved) -> None:
        """`trusted` has those of the dwells' fixes by which the sensors may be judged."""
        if self._surprise.is_shown_by(trusted) or self._barren > _LOT:
            self._wary_for, self._pace = WINDOW, max(self._pace, _CALM_PACE)
        for each in trusted:
            # Each fix and each microsecond earn a share of a sample, up to a lot.
            since_us, self._offered_at_us = (
                abs(each.dwell.time_us - self._offered_at_us),
                each.dwell.time_us,
            )
            self._credit += self._pace * max(1 / _STRIDE, since_us / _STRIDE_US)
            if self._credit >= 1 and "long_leg" not in each.flags:
                self._fixes.append(each)
                self._credit = min(self._credit, _LOT) - 1
        for dwell in dwells:
            if dwell.estimates:
                self._barren = 0
            elif sum(bool(report.delays_s) for report in dwell.reports.values()) > _UNKNOWNS:
                self._barren += 1
                # The join vouches that an emission is one target's, though a fault has spoilt its fix.
                if isinstance(dwell, Emission) and len(self._unsolved) < _LOT:
                    self._unsolved.append(dwell)

    def take(self, time_us: int | None, watch: NoiseWatch, tracks: Iterable[Track]) -> list[Sample]:
        """The samples that are due, if any. The watch is shown their fixes."""
        if self.pairs:
            self._paired += self.pairs.samples(tracks)
        count = len(self._fixes) + len(self._unsolved) + len(self._paired)
        is_old = time_us is None or abs(time_us - self._taken_at_us) >= self._lot_us
        if count < (1 if is_old else _LOT):
            return []
        watch.note([each for each in self._fixes if self.is_of_paths(each)])
        left_out = sorted({*watch.rarely_kept, *self._links.corrections.paths_m})
        samples = [self.sampler.of_fix(each, left_out) for each in self._fixes]
        samples += map(self._of_emission, self._unsolved)
        samples = [each for each in samples if self._has_a_row_to_spare(each)] + self._paired
        self._wary_for -= count
        self._fixes, self._unsolved, self._paired, self._taken_at_us = [], [], [], time_us or 0
        return samples

    def is_of_paths(self, located: Located) -> bool:
        """The watch for noise knows only paths, and needs one to spare."""
        if not self._network.has_angles:
            return True
        has_bearings = max(located.dwell.reports) in self._network.finders
        return not has_bearings and len(located.estimate.measurements) > _UNKNOWNS

    def _of_emission(self, emission: Emission) -> Sample:
        picked = {i: own[0] for i, own in emission.detections.items()}
        return self.sampler.of_detections(emission, picked, self._network.centre_m)

    def _has_a_row_to_spare(self, sample: Sample) -> bool:
        pairs = zip(sample.values[::COLUMNS], sample.values[SLACK::COLUMNS], strict=True)
        sensors = [sensor for sensor, slack in pairs if not slack]
        shares = any(i >= 0 and self._network.shares_offset[int(i)] for i in sensors)
        has_only_bearings = all(i in self._network.finders for i in sensors)
        return len(sensors) + (self._is_level or has_only_bearings) > _UNKNOWNS + shares
