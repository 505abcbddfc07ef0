"""Try a few of each sensor's angles against what the other sensors say."""

import math
import random
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from fusion_node.config.network import Network
from fusion_node.diagnosis.angles.conventions import (
    CONVENTIONS,
    OWN,
    SHARED,
    THEIRS,
    Tally,
    Verdict,
    hits_as_stated,
    trial,
    wrong_convention,
)
from fusion_node.diagnosis.angles.detections import (
    AZIMUTH,
    ELEVATION,
    KEPT,
    SENSOR,
    TIME,
    WIDTH,
    rows_of,
)
from fusion_node.diagnosis.angles.places import (
    Places,
    channels_of,
    exact_place,
    paired_gate,
    place_of,
    stated_angle,
)
from fusion_node.diagnosis.angles.witnesses import Witnesses, longest_gap_s
from fusion_node.diagnosis.plain import has_angles, plain_pipeline, without_angles
from fusion_node.diagnosis.problems import Problem
from fusion_node.model.dwell import Dwell, Solved
from fusion_node.numerics.arrays import Floats
from fusion_node.wire.messages import Estimate, Report

# In each second: the detections that are tried, the dwells that are solved again with no angles, the
# size of one, and the fixes that are decoded. A file's looks are fewer, so each does more.
_TRIED, _SOLVED_AGAIN, _LARGEST, _FIXES, _FILE_EFFORT = 16, 4, 400, 64, 4
# A sensor rests once its angles have proved right, or so many trials have shown nothing. Each rest is
# twice as long as the last, up to a limit.
_FIRST_REST_S, _LONGEST_REST_S, _PATIENCE = 10.0, 80.0, 256
_MEMORY_S = 120.0


@dataclass
class _Suspect:
    tallies: list[Tally]
    rests_until: float = -math.inf
    rest_s: float = _FIRST_REST_S
    attempts: int = 0  # since its angles last proved right or wrong


class AngleConventions:
    """It costs next to nothing while all the sensors rest."""

    def __init__(self, network: Network) -> None:
        self._network, self._random = network, random.Random(0)
        self._effort = min(network.effort, _FILE_EFFORT)
        self._index = {name: i for i, name in enumerate(network.ids)}
        self._suspects: dict[int, _Suspect] = {}
        for channel in channels_of(network):
            self._suspects.setdefault(channel.sensor, _Suspect([])).tallies.append(Tally(channel))
        self._dwells, self._solved = (
            deque[Dwell](maxlen=KEPT),
            deque(Solved(), _FIXES * self._effort),
        )
        self._rows, self._is_new = np.empty((0, WIDTH)), np.empty(0, bool)
        self._started_at = math.inf
        self._verdicts: dict[tuple[int, str], Verdict] = {}
        # Only where two sensors measure azimuths is it plain whose a witness's mistake is.
        pair = [i for i, own in enumerate(network.azimuths) if own]
        self._other_of = dict(zip(pair, pair[::-1], strict=True)) if len(pair) == 2 else {}
        has_own_fixes = not self._suspects.keys() <= {*network.plot_radars, *network.finders}
        self._pipeline = plain_pipeline(network, True) if has_own_fixes else None

    def note(self, dwells: list[Dwell], solved: Solved) -> None:
        self._dwells += dwells
        self._solved += solved

    def problems(self, now: float) -> Iterator[Problem]:
        self._started_at = min(self._started_at, now)
        now -= self._started_at
        awake = {i: own for i, own in self._suspects.items() if now >= own.rests_until}
        if awake:
            self._try_known_targets(awake, now)
            self._try_against_others(awake, now)
        self._dwells.clear()
        self._solved.clear()
        for i, suspect in awake.items():
            self._judge(i, suspect, now)
        yield from self._in_words()

    def _judge(self, i: int, suspect: _Suspect, now: float) -> None:
        is_named = False
        # An elevation that no witness can check must not keep its sensor from resting.
        are_right = [tally.proves_right() for tally in suspect.tallies if len(tally)]
        for tally in suspect.tallies:
            tally.forget(math.inf if tally.proves_right() else now - _MEMORY_S)
            self._verdicts.pop((i, tally.channel.angle), None)
            if verdict := tally.verdict():
                self._verdicts[i, tally.channel.angle], is_named = verdict, True
        is_right = bool(are_right) and all(are_right)
        if is_named:
            suspect.attempts, suspect.rest_s = 0, _FIRST_REST_S
        elif is_right or suspect.attempts >= _PATIENCE:
            # Sensors wake at the same times, and so share the cost of gathering their witnesses.
            suspect.rests_until = (now // suspect.rest_s + 1) * suspect.rest_s
            suspect.rest_s = min(2 * suspect.rest_s, _LONGEST_REST_S)
            suspect.attempts = 0 if is_right else _PATIENCE - 4 * _TRIED

    def _in_words(self) -> Iterator[Problem]:
        """A wrong sensor is a poor witness for the others, so a far weaker sign is not believed."""
        ids = self._network.ids
        most = max((verdict.surprise for verdict in self._verdicts.values()), default=0.0)
        named: dict[tuple[int, str], Verdict] = {}
        for (i, angle), own in sorted(self._verdicts.items(), key=lambda item: item[1].surprise):
            if own.surprise > most / 4:
                named[self._other_of[i] if own.whose == THEIRS else i, angle] = own
        for (i, angle), verdict in named.items():
            if angle == "elevation" and (i, "azimuth") in named:
                continue
            problem = wrong_convention(ids[i], angle, verdict.convention, "the other sensors")
            notes = [problem.message]
            if verdict.whose == SHARED:
                notes.append("Those sensors' azimuths need the same change.")
            if angle == "azimuth" and (i, "elevation") in named:
                notes.append("Its elevations are in radians.")
            rivals = [k for k, _ in named if k != i and verdict.whose != SHARED]
            if self._other_of and rivals:  # Two sensors at one place cannot show which is wrong.
                notes.append(f"The mistake may be that of {ids[rivals[0]]} instead.")
            yield problem._replace(message=" ".join(notes))

    def _try_known_targets(self, awake: dict[int, _Suspect], now: float) -> None:
        for i, report, index, place in islice(
            self._known_targets(awake), 4 * _TRIED * self._effort
        ):
            awake[i].attempts += 1
            for tally in awake[i].tallies:
                if (stated := stated_angle(report, index, tally.channel.angle)) is not None:
                    gate = paired_gate(self._network, tally.channel, report, place)
                    tally.add(now, trial(tally.channel, stated, gate))

    def _known_targets(
        self, awake: dict[int, _Suspect]
    ) -> Iterator[tuple[int, Report, int, Places]]:
        """Detections whose own target has a place: a beacon's, or the fix of its delays alone."""
        beacons_m, budget = self._network.beacons_m, _SOLVED_AGAIN * self._effort
        for dwell in self._dwells if beacons_m or self._pipeline else ():
            heard = {i: r for i, r in dwell.reports.items() if i in awake and has_angles(r)}
            for i, report in heard.items() if beacons_m else ():
                for index, name in enumerate(report.emitters or ()):
                    if name in beacons_m:
                        yield i, report, index, exact_place(beacons_m[name])
            if not (self._pipeline and budget and heard) or dwell.size > _LARGEST:
                continue
            if not (dwell.sensors_of_lone_target() or dwell.simultaneous_report(dwell.transmitter)):
                continue
            budget -= 1
            for each in self._pipeline.solve([without_angles(dwell)]):
                for echo in each.estimate.measurements if _is_sound(each.estimate) else ():
                    if (i := self._index[echo.sensor]) in heard and not echo.outlier:
                        yield i, heard[i], echo.index, place_of(each.estimate)

    def _try_against_others(self, awake: dict[int, _Suspect], now: float) -> None:
        network = self._network
        fixes = (each.estimate for each in self._solved if len(each.fix[1]) > 1)
        fresh = rows_of(network, self._dwells, (e for e in fixes if _is_sound(e) and not e.angles))
        rows = self._rows = np.vstack([self._rows, fresh])[-KEPT:]
        self._is_new = np.append(self._is_new, np.ones(len(fresh), bool))[-KEPT:]
        if not len(rows):
            return
        # A detection waits until its witnesses have all had their turn.
        is_due = self._is_new & (abs(rows[:, TIME] - rows[-1, TIME]) > longest_gap_s(network))
        self._is_new &= ~is_due
        due = rows[is_due & ~np.isnan(rows[:, AZIMUTH])]
        sensors = [i for i in np.unique(due[:, SENSOR]).astype(int).tolist() if i in awake]
        budget = _TRIED * self._effort
        for i in self._random.sample(sensors, min(len(sensors), budget)):
            own = list(due[due[:, SENSOR] == i])
            for row in self._random.sample(own, min(len(own), max(budget // len(sensors), 1))):
                self._try(awake[i], row, now)

    def _try(self, suspect: _Suspect, row: Floats, now: float) -> None:
        suspect.attempts += 1
        witnesses = Witnesses(self._network, self._rows, row, self._random)
        azimuths, elevations = witnesses.gates(CONVENTIONS[0])
        first, *others = suspect.tallies  # The azimuth's comes first.
        outcomes = np.array([trial(first.channel, row[AZIMUTH], azimuths)] * (THEIRS + 1))
        outcomes[OWN + 1 :] = 0.0
        # To read the witnesses in every way is costly, so the angles first have time to prove right.
        is_doubtful = suspect.attempts > _TRIED or bool(self._verdicts)
        if is_doubtful and not hits_as_stated(outcomes[OWN]):
            for k, convention in enumerate(CONVENTIONS):
                if k and witnesses.admit(convention):
                    own = trial(first.channel, row[AZIMUTH], witnesses.gates(convention)[0])
                    outcomes[SHARED, k], outcomes[THEIRS, k] = own[k], own[0] * bool(self._other_of)
        first.add(now, *outcomes)
        for tally in others if not math.isnan(row[ELEVATION]) else ():
            tally.add(now, trial(tally.channel, row[ELEVATION], elevations))


def _is_sound(estimate: Estimate) -> bool:
    return "poor_fit" not in estimate.flags
