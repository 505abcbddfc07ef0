"""Dwells in, fixes and estimates out. A search picks the echoes, and all the rest is the same for any."""

import math
from itertools import accumulate, compress, zip_longest

import numpy as np

from fusion_node.config.air import heights_and_ups
from fusion_node.filtering.velocity import VelocityFit
from fusion_node.fusion.searches.choice import searches_for
from fusion_node.fusion.searches.search import Context, EchoSet, Search
from fusion_node.initiation.beam import weigh_by_pattern
from fusion_node.initiation.dwell.alternatives import blend
from fusion_node.model.assignments import Followed
from fusion_node.model.dwell import Dwell, Located, Picks, Solved
from fusion_node.model.estimates import Results
from fusion_node.model.fixes import FIX_BYTES, Fix, fixes_in
from fusion_node.numerics.arrays import Floats
from fusion_node.solver.options import FAILURES, FLAGS_OF_MASK, HEIGHT_CLAMPED, SOLVED
from fusion_node.solver.rows import DELTA, OFFSET, OUTCOME, OUTLIER, PER_SENSOR, SENSOR_COLUMNS


class Locator:
    def __init__(self, context: Context) -> None:
        self._network = network = context.links.network
        self.searches = searches_for(context)
        self.next_seq = 0
        self._velocities = VelocityFit(network)
        self._knows_height = not math.isnan(network.known_height_m)

    def locate(
        self, search: Search, dwells: list[Dwell], followed: Followed | None = None
    ) -> Solved:
        """The estimates of one search's dwells. Each dwell gets its `fixes`, or its `failure`."""
        if not (sets := search.find(dwells, followed)):
            return []
        results = search.solve_queued()
        if search.is_plain and not self._knows_height:
            solved = self._as_packed(search, sets, results.rows)
        else:
            solved = self._completed(search, sets, results)
        if search.has_rates:
            self._add_velocities(search, solved)
        return solved

    def _as_packed(self, search: Search, sets: list[EchoSet], rows: Floats) -> Solved:
        """The usual case, in which no message need be decoded."""
        packed = search.packer.final(rows, [each.dwell.time_us for each in sets], self.next_seq)
        outliers = rows[:, PER_SENSOR + OUTLIER :: SENSOR_COLUMNS].tolist()
        solved, data, row_bytes = Solved(), rows.tobytes(), rows.strides[0]
        for row, (code, message) in enumerate(packed):
            dwell, picks = sets[row].dwell, sets[row].picks
            if not message:
                search.drop(dwell, FAILURES[code][0])
                continue
            if any(outliers[row]):
                has_heard = ~np.isnan(rows[row, PER_SENSOR + DELTA :: SENSOR_COLUMNS])
                picks = _without_outliers(picks, list(compress(outliers[row], has_heard)))
            fix = data[row * row_bytes : row * row_bytes + FIX_BYTES], picks
            dwell.estimates, dwell.fixes = 1, (fix,)
            solved.append(Located(dwell, FLAGS_OF_MASK[code], fix, message))
        self.next_seq += len(solved)
        return solved

    def _completed(self, search: Search, sets: list[EchoSet], results: Results) -> Solved:
        rows, found, solved = results.rows, list[tuple[EchoSet, int]](), Solved()
        first_rows = accumulate((1 + len(echoes.odds) for echoes in sets), initial=0)
        # An estimate says how many its dwell has, so all are counted before any is completed.
        for echoes, row in zip(sets, first_rows, strict=False):
            if (outcome := int(rows.item(row, OUTCOME))) == SOLVED:
                self._revise(search, echoes, rows[row:])
                echoes.dwell.estimates += echoes.is_published
                found.append((echoes, row))
            elif echoes.is_published:
                search.drop(echoes.dwell, FAILURES[outcome][0])
        drafts = search.packer.drafts(results, [row for _, row in found])
        for (echoes, row), estimate in zip(found, drafts, strict=True):
            dwell = echoes.dwell
            picks = _without_outliers(
                echoes.picks, [echo.outlier for echo in estimate.measurements]
            )
            estimate.emitter, estimate.angles = echoes.emitter, echoes.angles
            if wrong := {angle.sensor for angle in echoes.angles if angle.outlier}:
                picks = {i: k for i, k in picks.items() if self._network.ids[i] not in wrong}
            fix = rows[row].tobytes()[:FIX_BYTES], picks
            dwell.fixes += (fix,)
            if echoes.is_published:
                search.label(echoes, estimate, rows.item(row, OFFSET))
                estimate.time_us, estimate.dwell_estimates = dwell.time_us, dwell.estimates
                estimate.seq, self.next_seq = self.next_seq, self.next_seq + 1
                solved.append(Located(dwell, estimate.flags, fix, b"", estimate, echoes.is_tracked))
        return solved

    def _revise(self, search: Search, echoes: EchoSet, rows: Floats) -> None:
        """Add to the first row's fix what the solver does not know. Its alternatives follow it."""
        beam = echoes.dwell.view
        has_pattern = beam is not None and beam.pattern != "hard"
        if not (echoes.odds or echoes.flags or has_pattern or self._knows_height):
            return
        fixes = fixes_in(rows[: 1 + len(echoes.odds)])
        if echoes.odds:
            blend(fixes, echoes.odds)
        if echoes.flags:
            fixes[0].flags = int(fixes[0].flags) | echoes.flags
        if beam and has_pattern:
            weigh_by_pattern(fixes[:1], beam, search.beam_origin(echoes.dwell))
        if self._knows_height:
            self._put_at_known_height(fixes[0])

    def _put_at_known_height(self, fix: Fix) -> None:
        for point_m in (fix.position, fix.posterior_mean):
            height_m, up = heights_and_ups(self._network.world, point_m)
            point_m[:] = point_m - height_m * up + self._network.known_height_m * up
        # A known height is no limit that holds the fix back.
        fix.flags = int(fix.flags) & ~HEIGHT_CLAMPED

    def _add_velocities(self, search: Search, solved: Solved) -> None:
        pairs = []
        for located in solved:
            (fix, picks), reports = located.fix, located.dwell.reports
            with_rates = {
                i: k
                for i, k in picks.items()
                if (rates := reports[i].rates_mps) and rates[k] is not None
            }
            if with_rates:
                scan = search.scan_of(located.dwell, with_rates)
                scan.add_fix(fix, with_rates)
                pairs.append((located.to_revise(), scan))
        if pairs:
            self._velocities.add_velocities(pairs)


def _without_outliers(picks: Picks, are_outliers: list[bool]) -> Picks:
    if not any(are_outliers):
        return picks
    pairs = zip_longest(picks.items(), are_outliers)  # bearings come last, and have no path
    return {sensor: index for (sensor, index), is_outlier in pairs if not is_outlier}
