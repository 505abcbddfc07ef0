"""Locate the plots of a look, or the one target of a round; and make the tracker's scans of them."""

import math
from collections import defaultdict
from collections.abc import Sequence

from fusion_node.fusion.searches.angles import AngleSearch
from fusion_node.fusion.searches.frames import MAX_WORK, fewest_paths
from fusion_node.fusion.searches.search import Context, EchoSet, Search
from fusion_node.fusion.searches.sets import SetEngine, has_position, label_paths
from fusion_node.fusion.searches.staggered import at_one_time
from fusion_node.initiation.unaided.search import Found, UnaidedSearch
from fusion_node.model.assignments import Followed
from fusion_node.model.dwell import Dwell, Look, Picks, Round, Solved, nameless
from fusion_node.model.estimates import NO_DETECTION, Results
from fusion_node.model.links import Detection
from fusion_node.model.scan import EVERYWHERE, Scan, view_of
from fusion_node.model.sweeps import Sweep
from fusion_node.solver.fit.steps import NOWHERE
from fusion_node.wire.messages import MAX_DELAYS, Estimate


class LookSearch(Search):
    def __init__(self, context: Context) -> None:
        network = context.links.network
        super().__init__(context, network.config.node.kind)
        self._fewest, self.overtakes_frames = (
            fewest_paths(network),
            bool(network.loose or network.listeners),
        )
        self._engine = SetEngine(self._links, 2, drops_outside=True)
        self._unaided = UnaidedSearch(network, MAX_WORK, min(self._fewest, 3), context.clutter)
        self._angles = AngleSearch(self._links, self._fewest)
        self._plot_radars = frozenset(network.plot_radars)
        self._sweeps = {k: Sweep(period_s) for k, period_s in network.scan_periods_s.items()}
        self._sectors = defaultdict[int, list[Look]](list)  # by radar: the looks of its latest

    def find(self, dwells: list[Dwell], followed: Followed | None) -> list[EchoSet]:
        sets = []
        for look in dwells:
            self._detect(look)
            sets += self._find_one(look) if isinstance(look, Round) else self._find_all(look)
        return sets

    def solve_queued(self) -> Results:
        return self._engine.solve_queued()

    def label(self, echoes: EchoSet, estimate: Estimate, offset_m: float) -> None:
        label_paths(self._network, echoes, estimate)
        first = next(iter(echoes.picks))
        estimate.detection = NO_DETECTION
        if first in self._plot_radars and len(estimate.measurements) == 1:
            estimate.detection, estimate.transmitter = echoes.picks[first], self._network.ids[first]

    def trusted(self, solved: Solved) -> Solved:
        """A round is known to be one target's, so only those with a path to spare are."""
        return [e for e in solved if isinstance(e.dwell, Round) and "unchecked" not in e.flags]

    def scan_of(self, dwell: Dwell, picks: Picks | None = None) -> Scan:
        scan, reports = Scan(self._links, dwell.time_us, self._view_of(dwell)), dwell.reports
        for i in picks or dwell.detections:
            own = [each for each in dwell.detections[i] if not picks or each.index == picks[i]]
            source = reports.get(self._network.transmitter_of[i])
            scan.add(i, own, reports[i], source, (reports[i].time_us - dwell.time_us) / 1e6)
        return scan

    def scan_for_tracker(self, dwell: Dwell) -> Scan | None:
        """A plot alone needs no fix, since the tracker starts from its echo."""
        assert isinstance(dwell, Look)
        radar = next(iter(dwell.reports))
        if radar in self._sweeps and not isinstance(dwell, Round):
            return self._add_to_sector(radar, dwell)
        if not dwell.detections:
            return None
        scan = self.scan_of(dwell)
        if isinstance(dwell, Round) and dwell.emitter is not None:
            scan.is_emission, scan.emitter = True, dwell.emitter
        for fix, picks in dwell.fixes:
            if len(picks) > 1 or not self._plot_radars.issuperset(picks):
                scan.add_fix(fix, picks)
        return scan

    def _detect(self, look: Dwell) -> None:
        reports, transmitter_of = look.reports, self._network.transmitter_of
        for i, report in reports.items():
            if isinstance(look, Round):
                indices: Sequence[int] = (look.picks[i],) if i in look.picks else ()
            else:
                indices = range(report.count) if i in self._plot_radars else nameless(report)
            look.detections[i] = self._links.detections(
                i, report, reports.get(transmitter_of[i]), indices
            )
            self.has_rates = self.has_rates or report.rates_mps is not None

    def _find_all(self, look: Dwell) -> list[EchoSet]:
        look.failure, heard = "no_detection", look.detections
        if len(heard) == 1:
            ((radar, plots),) = heard.items()
            self._counters["detections"] += len(plots)
            if unplaced := sum(math.isnan(each.azimuth) for each in plots):
                look.failure = None
                self.drop(look, "too_few_receivers", unplaced)
            return [self._queue(look, {radar: e}) for e in plots if not math.isnan(e.azimuth)]
        found = self._angles.targets(look, heard, self._of_paths(look, heard))
        self._counters["dwells_associated"] += 1
        self._counters["dwells_cut_down"] += self._angles.was_cut or self._unaided.was_cut
        self._counters["detections"] += len(found)
        by_index = {(i, each.index): each for i, own in heard.items() for each in own}
        return [
            self._queue(look, {i: by_index[i, k] for i, k in picks.items()}, point_m)
            for picks, point_m in found
        ]

    def _find_one(self, look: Round) -> list[EchoSet]:
        """The search of paths only says where to start: the solver judges which echoes are wrong."""
        heard = {
            i: at_one_time(self._network, i, own, (look.reports[i].time_us - look.time_us) / 1e6)
            for i, own in look.detections.items()
            if own
        }
        picked = {i: heard[i][0] for i in sorted(heard)}
        self._counters["detections"] += 1
        if not has_position(list(picked.values()), self._fewest):
            self.drop(look, "too_few_receivers")
            return []
        if all(math.isnan(each.azimuth) for each in picked.values()):
            found = self._of_paths(look, heard)
            return [
                self._queue(look, picked, found[0].point_m if found else self._network.centre_m)
            ]
        return [self._queue(look, picked)]

    def _of_paths(self, look: Dwell, heard: dict[int, list[Detection]]) -> list[Found]:
        paths = {
            i: [each for each in own if math.isnan(each.azimuth)]
            for i, own in heard.items()
            if i not in self._network.finders
        }
        return self._unaided.targets(Scan(self._links, look.time_us), paths, look.reports)

    def _queue(
        self, look: Dwell, picked: dict[int, Detection], start_m: Sequence[float] = NOWHERE
    ) -> EchoSet:
        echoes, first = (
            EchoSet(look, {i: each.index for i, each in picked.items()}),
            next(iter(picked)),
        )
        beam = (
            self._engine.beam_rows(look, first, picked[first]) if first in self._plot_radars else []
        )
        self._engine.add(echoes, picked, start_m, beam)
        return echoes

    def _view_of(self, look: Dwell) -> Sequence[float]:
        """That of its radar, if it is of one alone."""
        ((radar, report), *others) = look.reports.items()
        if others or radar not in self._plot_radars:
            return EVERYWHERE
        origin_m = report.position_m or self._network.positions_m[radar]
        return view_of(self._network.beam_of(radar, report.beam), origin_m)

    def _add_to_sector(self, radar: int, look: Look) -> Scan | None:
        """The scan of the sector, once this look has completed it. It holds at its last plot's time."""
        looks = self._sectors[radar]
        looks.append(look)
        if look.sector_end_us is None:
            del looks[:-MAX_DELAYS]  # the ends of earlier sectors may have been shed
            return None
        del self._sectors[radar]
        time_us, plots, sightings = max(each.time_us for each in looks), [], []
        for each in looks:
            antenna_deg, own = (
                each.reports[radar].antenna_azimuth_deg,
                self._links.azimuths[radar],
            )
            if own and antenna_deg is not None:
                sightings.append((each.time_us, math.radians(antenna_deg) - own.offset, own.sigma))
            for plot in each.detections[radar]:
                plots.append(Detection(*plot[:-1], (each.time_us - time_us) / 1e6))
                if not math.isnan(plot.azimuth):
                    sightings.append((each.time_us, plot.azimuth, plot.azimuth_sigma))
        scan = Scan(self._links, time_us, self._view_of(look))
        scan.sweep(*self._sweeps[radar].sector_until(look.sector_end_us, sightings))
        scan.add(
            radar, plots[-MAX_DELAYS:], look.reports[radar], look.reports[radar], has_details=True
        )
        scan.names = [name for each in looks for name in each.reports[radar].emitters or ()]
        scan.source = radar
        return scan
