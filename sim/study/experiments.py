"""The experiments. Each is a list of cases, and each case gives some rows of its table."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fusion_node.config.network import Network
from fusion_node.solver.model.beam import Beam, beam_tangents
from fusion_node.solver.model.sampling import directions_in
from sim.noise import Floats, Noise
from sim.study import trials as paper
from sim.study.dense import box_bounds
from sim.study.methods import BOUND, Row, compare
from sim.study.networks import ground_trials
from sim.study.trials import (
    PAPER_BEAM,
    PAPER_SENSORS_M,
    WIDE_BEAM,
    Trials,
    draw_trials,
    paper_target,
)

Case = Callable[[], list[Row]]
Draw = Callable[[int, np.random.Generator], Trials]

SNRS_DB = (0, 5, 10, 15, 20, 25, 30)
CORNER, OPPOSITE_CORNER = (6.9, 4.9), (-6.9, -4.9)
PAPER_TARGETS = ((0, 0), (4, 0), CORNER)
_COMPARED = ("edmar1", "edmar2", "arce", "slsqp", "edmar1 as printed", "edmar2 as printed")
_YARDSTICKS = ("posterior mean", "beam centre", BOUND)
_GROUND_NOISE_M = {
    "equal": (15.0,) * 6,
    "poor transmitter": (100.0, 10, 10, 10, 10, 10),
    "unequal": (10.0, 3, 3, 150, 100, 120),
    "transmitter wrong": (15.0,) * 6,
}


def _angles(pair: Sequence[float]) -> str:
    return f"({pair[0]:g}°, {pair[1]:g}°)"


def _widths(beam: Beam) -> str:
    return _angles((beam.half_azimuth_deg, beam.half_elevation_deg))


@dataclass(frozen=True)
class Study:
    seed: int
    fast_trials: int
    slow_trials: int

    def of_paper(self) -> dict[str, list[Case]]:
        experiments = (
            self.whole_beam,
            self.targets,
            self.angle_information,
            self.boxes,
            self.network_size,
            self.readings,
            self.outliers,
            self.ground,
        )
        return {experiment.__name__: list(experiment()) for experiment in experiments}

    def of_network(self, network: Network, range_m: float, noise: Noise) -> dict[str, list[Case]]:
        """The whole-beam experiment, in a vacuum and with the simulator's noise."""
        sensors = np.array(network.positions_m) - network.positions_m[0]

        def draw(snr_db: float, count: int, rng: np.random.Generator) -> Trials:
            targets = range_m * directions_in(network.beam, count, rng)
            distances = np.linalg.norm(targets[:, None] - sensors, axis=2)
            sigmas = noise.sigmas_s(distances, snr_db)
            delays = rng.normal((distances + distances[:, :1]) / network.speed_mps, sigmas)
            return Trials(sensors, network.beam, targets, delays, sigmas, network.speed_mps)

        names = ["edmar1", "edmar2", "arce", *_YARDSTICKS]
        if network.beam is None:
            names.remove("beam centre")
        labels = [{"range_m": range_m, "snr_db": snr} for snr in SNRS_DB]
        return {
            "whole_beam": [
                self._case(label, partial(draw, label["snr_db"]), names) for label in labels
            ]
        }

    def whole_beam(self) -> Iterator[Case]:
        names = (*_COMPARED[:5], "edmar1 unrefined", *_YARDSTICKS)
        for snr in SNRS_DB:
            yield self._case(
                {"snr_db": snr}, partial(draw_trials, PAPER_SENSORS_M, PAPER_BEAM, snr), names
            )

    def targets(self) -> Iterator[Case]:
        for beam in (PAPER_BEAM, WIDE_BEAM):
            for target in (*PAPER_TARGETS, OPPOSITE_CORNER):
                for snr in SNRS_DB:
                    yield self._paper_case(beam, target, snr, (*_COMPARED, "posterior mean"))

    def angle_information(self) -> Iterator[Case]:
        names = [
            f"edm{a}r{p}{form}" for form in ("", " as printed") for a in ("a", "") for p in (1, 2)
        ]
        return (self._paper_case(PAPER_BEAM, CORNER, snr, names) for snr in SNRS_DB)

    def readings(self) -> Iterator[Case]:
        names = [
            "edmar1",
            *(f"edmar1 as printed{how}" for how in ("", ", L first", ", L first, 2% slack")),
        ]
        for target in (CORNER, OPPOSITE_CORNER):
            yield from (self._paper_case(PAPER_BEAM, target, snr, names) for snr in (0, 30))

    def boxes(self) -> Iterator[Case]:
        return (
            partial(_box_row, beam, target)
            for beam in (PAPER_BEAM, WIDE_BEAM)
            for target in PAPER_TARGETS
        )

    def network_size(self) -> Iterator[Case]:
        def draw(m: int, count: int, rng: np.random.Generator) -> Trials:
            sensors = PAPER_SENSORS_M if m == 5 else paper.random_network(m, rng)
            return draw_trials(sensors, PAPER_BEAM, 0, count, rng, paper_target(*CORNER))

        for m in (5, 10, 20, 50, 75, 100):
            yield self._case({"sensors": m}, partial(draw, m), _COMPARED)

    def outliers(self) -> Iterator[Case]:
        def draw(sensors: Floats, spoilt: bool, count: int, rng: np.random.Generator) -> Trials:
            clean = draw_trials(sensors, PAPER_BEAM, 30, count, rng)
            return paper.with_outliers(clean, rng) if spoilt else clean

        names = ("edmar1", "edmar1 keeping outliers", "arce", "posterior mean")
        for sensors in (PAPER_SENSORS_M, paper.EIGHT_SENSORS_M):
            for count in (0, 1):
                labels = {"sensors": len(sensors), "outliers": count}
                yield self._case(labels, partial(draw, sensors, count > 0), names)

    def ground(self) -> Iterator[Case]:
        def draw(has_beam: bool, noise: str, count: int, rng: np.random.Generator) -> Trials:
            trials = ground_trials(has_beam, np.array(_GROUND_NOISE_M[noise]), count, rng)
            if noise == "transmitter wrong":
                trials.delays_s[:, 0] += rng.uniform(300, 1000, count) / trials.speed_mps
            return trials

        for has_beam in (True, False):
            for noise in _GROUND_NOISE_M:
                labels = {"beam": "fan beam" if has_beam else "no beam", "noise": noise}
                yield self._case(
                    labels, partial(draw, has_beam, noise), ("edmar1", "edmar2", BOUND)
                )

    def _paper_case(
        self, beam: Beam, target: Sequence[float], snr_db: float, names: Sequence[str]
    ) -> Case:
        labels = {"beam": _widths(beam), "target": _angles(target), "snr_db": snr_db}
        draw = partial(draw_trials, PAPER_SENSORS_M, beam, snr_db, target_m=paper_target(*target))
        return self._case(labels, draw, names)

    def _case(self, labels: Row, draw: Draw, names: Sequence[str]) -> Case:
        def run() -> list[Row]:
            # Seeded by its labels, so that a case does not depend on which others run.
            rng = np.random.default_rng([self.seed, zlib.crc32(repr(labels).encode())])
            return [
                labels | row
                for row in compare(draw(self.fast_trials, rng), names, self.slow_trials)
            ]

        return run


def _box_row(beam: Beam, target: Sequence[float]) -> list[Row]:
    """The boxes' relative width and coverage without noise, over the receivers."""
    b, receivers = paper.PAPER_RANGE_M, PAPER_SENSORS_M[1:]
    lower, upper = box_bounds(receivers, b, beam_tangents(beam))
    true = ((paper_target(*target) - receivers) ** 2).sum(axis=1)
    return [
        {
            "beam": _widths(beam),
            "target": _angles(target),
            "relative_width": float(np.mean((upper - lower) / true)),
            "coverage": float(np.mean((lower <= true) & (true <= upper))),
        }
    ]
