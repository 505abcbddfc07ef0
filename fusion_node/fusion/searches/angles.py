"""Find which detections of one time are one target's, where some have azimuths.

Every least set that gives a position is a seed: a plot, a bearing with another link's detection, or a
set that the search of paths has found. Each is solved, and gathers what else agrees with it.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice, permutations, product

import numpy as np

from fusion_node.fusion.searches.search import EchoSet
from fusion_node.fusion.searches.sets import SetEngine, has_position
from fusion_node.initiation.gather import gather_echoes
from fusion_node.initiation.unaided.search import Found
from fusion_node.model.clutter import ClutterMap
from fusion_node.model.dwell import Dwell
from fusion_node.model.fixes import FIX_BYTES
from fusion_node.model.links import Detection, Links
from fusion_node.model.records import MISS, MOST_FIXES, MOST_LINKS, blank_scan, sensor_table
from fusion_node.model.scan import Scan, pack
from fusion_node.solver.fit.steps import NOWHERE
from fusion_node.solver.model.beam import Vector
from fusion_node.solver.options import POOR_FIT, RANGE_CLAMPED, SOLVED
from fusion_node.solver.rows import FLAGS, OUTCOME, POSITION

Heard = Mapping[int, Sequence[Detection]]  # by sensor

# Of the sets with no measurement to spare, which may all be ghosts, no more are given than this.
_MOST_UNCHECKED = 64
# No more pairs than this are looked at for each that may become a seed.
_PAIRS_A_SEED = 16
_MOST_FOR_ARCS = 32  # detections
# Two sensors' norths differ by less than this, in radians.
_NORTH_ERROR = 0.1


def _is_plot(detection: Detection) -> bool:
    return not math.isnan(detection.path_m + detection.azimuth)


def _is_arc(detection: Detection) -> bool:
    return (
        _is_plot(detection) and math.isnan(detection.elevation) and math.isnan(detection.height_m)
    )


def _may_cross(first: Detection, first_m: Vector, second: Detection, second_m: Vector) -> bool:
    """Whether two bearings point to one side of their baseline, and do not part there."""
    along = math.atan2(second_m[0] - first_m[0], second_m[1] - first_m[1])
    own, other = (math.remainder(each.azimuth - along, math.tau) for each in (first, second))
    slack = _NORTH_ERROR + 3 * math.hypot(first.azimuth_sigma, second.azimuth_sigma)
    is_on_one_side = own * other > 0 or min(abs(math.sin(own)), abs(math.sin(other))) < slack
    return is_on_one_side and abs(other) > abs(own) - slack


class AngleSearch:
    def __init__(self, links: Links, fewest_paths: int) -> None:
        network = self._network = links.network
        self.was_cut = False  # whether the last search left anything out
        self._links, self._engine, self._fewest = links, SetEngine(links, 1), fewest_paths
        clutter = ClutterMap.untouched_zeros()
        clutter[0].density, clutter[0].rate_span = network.clutter
        self._tables = blank_scan(network), sensor_table(network), clutter, network.motion[:]
        self._tables[0][
            0
        ].slowness = 0.0  # a fix is of the place at which the signal met its target
        self._unknowns = 3 if math.isnan(network.known_height_m) else 2
        self._covers_m = [each.range_max_m or math.inf for each in network.config.sensors]

    def targets(self, dwell: Dwell, free: Heard, of_paths: Sequence[Found] = ()) -> list[Found]:
        """Every plot is in exactly one. Other sets share no detection either, unless they have no
        measurement to spare."""
        sensors = sorted(i for i, own in free.items() if own)[:MOST_LINKS]
        plots = [Found({i: e.index}, NOWHERE) for i in sensors for e in free[i] if _is_plot(e)]
        self.was_cut = False
        if len(sensors) < 2:
            return plots
        by_index = {(i, each.index): each for i in sensors for each in free[i]}
        known = [each for each in of_paths if by_index.keys() >= each.picks.items()]
        seeds = [*plots, *known, *islice(self._pairs(dwell, free, sensors), MOST_FIXES + 1)]
        self.was_cut |= len(seeds) > MOST_FIXES
        seeds += islice(self._pairs_with_arcs(free, sensors), max(MOST_FIXES - len(seeds), 0))
        grown = self._grown(dwell, free, sensors, by_index, seeds[:MOST_FIXES]) if seeds else []
        return self._chosen([*grown, *plots], by_index)

    def _pairs(self, dwell: Dwell, free: Heard, sensors: list[int]) -> Iterator[Found]:
        """Each bearing with each detection of an earlier link that is no plot."""
        sites_m, work = dwell.positions_m(self._network.positions_m), _PAIRS_A_SEED * MOST_FIXES
        for j in (each for each in sensors if each in self._network.finders):
            for i in sensors[: sensors.index(j)]:
                for first, second in product(free[i], free[j]):
                    if (work := work - 1) < 0:
                        self.was_cut = True
                        return
                    if math.isnan(first.azimuth) or (
                        not _is_plot(first) and _may_cross(first, sites_m[i], second, sites_m[j])
                    ):
                        yield Found({i: first.index, j: second.index}, NOWHERE)

    def _pairs_with_arcs(self, free: Heard, sensors: list[int]) -> Iterator[Found]:
        """A plot of unknown height may lie on too long an arc to gather by a linear model. So among
        few detections it is also paired with each that could check it, or that is its link's only one."""
        if self._unknowns == 2 or sum(len(free[i]) for i in sensors) > _MOST_FOR_ARCS:
            return
        for i, j in permutations(sensors, 2):
            for arc, other in product(filter(_is_arc, free[i]), free[j]):
                is_only = len(free[i]) == len(free[j]) == 1
                if (is_only or self._has_spare([arc, other])) and not (j < i and _is_arc(other)):
                    yield Found(dict(sorted({i: arc.index, j: other.index}.items())), NOWHERE)

    def _grown(
        self,
        dwell: Dwell,
        free: Heard,
        sensors: list[int],
        by_index: dict[tuple[int, int], Detection],
        seeds: list[Found],
    ) -> list[Found]:
        """The seeds that fit, with what they have gathered: the largest first, and then the likeliest."""
        network, reports = self._network, dwell.reports
        for picks, start_m in seeds:
            picked = {i: by_index[i, k] for i, k in picks.items()}
            self._engine.add(EchoSet(dwell, picks), picked, start_m)
        scan, sites_m, points_m = (
            Scan(self._links, dwell.time_us),
            dwell.positions_m(network.positions_m),
            [],
        )
        for i in sensors:
            scan.add(i, free[i], reports[i], reports.get(network.transmitter_of[i]))
        for seed, row in zip(seeds, self._engine.solve_queued().rows, strict=True):
            if row[OUTCOME] == SOLVED and not int(row[FLAGS]) & (POOR_FIT | RANGE_CLAMPED):
                point_m = row[POSITION : POSITION + 3].tolist()
                finders = (i for i in seed.picks if i in network.finders)
                if all(math.dist(point_m, sites_m[i]) < self._covers_m[i] for i in finders):
                    scan.add_fix(row.tobytes()[:FIX_BYTES], seed.picks)
                    points_m.append(point_m)
        indices, scores = np.empty((len(points_m), len(sensors)), np.int64), np.empty(len(points_m))
        values, fixes = pack([scan], dwell.time_us)
        gather_echoes(values, fixes, indices, scores, *self._tables)
        return [
            Found(
                {i: k for i, k in zip(sensors, indices[n].tolist(), strict=True) if k != MISS},
                points_m[n],
            )
            for n in np.lexsort((-scores, (indices == MISS).sum(axis=1))).tolist()
        ]

    def _chosen(self, sets: list[Found], by_index: dict[tuple[int, int], Detection]) -> list[Found]:
        chosen, taken, unchecked = list[Found](), set[tuple[int, int]](), list[Found]()
        for each in sets:
            detections = [by_index[pick] for pick in each.picks.items()]
            if not (
                taken.isdisjoint(each.picks.items()) and has_position(detections, self._fewest)
            ):
                continue
            if self._has_spare(detections) or any(map(_is_plot, detections)):
                chosen.append(each)
                taken.update(each.picks.items())
            else:
                unchecked.append(each)
        distinct = {tuple(each.picks.items()): each for each in reversed(unchecked)}
        left = [each for picks, each in reversed(distinct.items()) if taken.isdisjoint(picks)]
        self.was_cut |= len(left) > _MOST_UNCHECKED
        return chosen + left[:_MOST_UNCHECKED]

    def _has_spare(self, detections: list[Detection]) -> bool:
        azimuths = sum(not math.isnan(each.azimuth) for each in detections)
        others = sum(
            not math.isnan(x) for each in detections for x in (each.path_m, each.elevation)
        )
        return azimuths + others > (self._unknowns if others else 2)
