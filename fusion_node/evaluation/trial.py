"""Put a trial's figures together: its fixes, its tracks and its sensors against the truth."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusion_node.config.air import heights_and_ups
from fusion_node.config.network import Network
from fusion_node.errors import InputError
from fusion_node.evaluation import alignment
from fusion_node.evaluation.accuracy import Compared, steady_rise_m, targets_of_fixes
from fusion_node.evaluation.alignment import Offset
from fusion_node.evaluation.results import Points, Results
from fusion_node.evaluation.scoring import is_blind_to_height, usual_cutoff_m
from fusion_node.evaluation.sensors import Matches, SensorScores
from fusion_node.evaluation.tracks import TrackScorer, TrackScores
from fusion_node.evaluation.truth import Truth

_FEWEST_FIXES = 100  # With fewer, the tracks show the offset better.
_PLAIN_GAIN = 0.1  # An offset is pointed out if it would make this share more of the points fit.


class Aligned(NamedTuple):
    """The truth on the data's clock."""

    truths: list[Truth]
    offset_s: float
    found: (
        Offset | None
    )  # that offset, if it was searched for; else any further one that the data shows
    is_searched: bool


def align(
    results: Results, truths: Sequence[Truth], offset_s: float | None, cutoff_m: float
) -> Aligned:
    """With no offset it is searched for. It raises InputError if the truth does not overlap the data."""
    updates = Points.of(results.updates)
    both_m = np.vstack([results.fixes.positions_m, updates.positions_m])
    alignment.refuse_other_places(results.network, truths, both_m, cutoff_m)
    # A filter lags in a turn, and a fix does not.
    has_fixes = len(results.fixes.times_s) >= min(_FEWEST_FIXES, len(updates.times_s))
    points, is_searched = results.fixes if has_fixes else updates, offset_s is None
    truths = [own.earlier_by(offset_s or 0.0) for own in truths]
    if not is_searched:
        alignment.refuse_other_times(truths, results.span_s)
    found = alignment.find_offset(points, truths, cutoff_m)
    if offset_s is not None:
        return Aligned(
            truths, offset_s, found if found and found.gain > _PLAIN_GAIN else None, False
        )
    if found is None:
        raise InputError(
            f"{truths[0].path}: no offset of its clock stands out, since no target of it both moves and "
            "lies on the data's; give --truth-offset in seconds"
        )
    return Aligned([own.earlier_by(found.seconds) for own in truths], found.seconds, found, True)


class Trial(NamedTuple):
    results: Results
    aligned: Aligned
    cutoff_m: float
    is_complete: bool  # whether every target has truth
    has_heights: bool  # whether all the truth has
    matching_axes: int
    nees_axes: int
    rise_m: float | None  # by which the results lie above the truth throughout
    fixes: Compared
    tracks: TrackScores
    matches: Matches
    sensors: list[SensorScores]


def _lifted(network: Network, truth: Truth, target: int, compared: Compared) -> Truth:
    """A log with no heights takes those that the node found. Far from the origin, up leans, so a wrong
    height would pass for a horizontal error."""
    if truth.has_heights or not (is_own := compared.targets == target).any():
        return truth
    times_s, rises_m = compared.points.times_s[is_own], compared.rises_m[is_own]
    order = np.argsort(times_s)
    rises_m = np.interp(truth.times_s, times_s[order], rises_m[order])
    ups = heights_and_ups(network.world, truth.positions_m)[1]
    return truth._replace(positions_m=truth.positions_m + rises_m[:, None] * ups)


def judge(
    results: Results,
    truths: Sequence[Truth],
    offset_s: float | None = 0.0,
    cutoff_m: float | None = None,
    is_complete: bool = False,
) -> Trial:
    network = results.network
    cutoff_m = cutoff_m or usual_cutoff_m(network)
    truths = (aligned := align(results, truths, offset_s, cutoff_m)).truths

    def compare(axes: int) -> tuple[Compared, TrackScores]:
        targets = targets_of_fixes(results.fixes, truths, cutoff_m, axes)
        fixes = Compared.of(network, results.fixes, targets, truths)
        return fixes, TrackScorer(results, truths, cutoff_m, axes).scores(is_complete)

    has_heights = all(own.has_heights for own in truths)
    tells_heights = has_heights and not is_blind_to_height(network)
    nees_axes = 2 + (tells_heights and math.isnan(network.known_height_m))
    # Heights in another datum could put every track beyond the cutoff, so the first pairing is level.
    fixes, tracks = compare(matching_axes := 2)
    if not has_heights:
        truths = [
            _lifted(network, own, j, tracks.compared if len(tracks.compared.targets) else fixes)
            for j, own in enumerate(truths)
        ]
        fixes, tracks = compare(2)
    best = tracks.compared if len(tracks.compared.targets) else fixes
    rise_m = steady_rise_m(best) if tells_heights else None
    if nees_axes == 3 and rise_m is None:
        fixes, tracks = compare(matching_axes := 3)
    matches = Matches(network, results.dwells, truths, cutoff_m)
    return Trial(
        results=results,
        aligned=aligned._replace(truths=truths),
        cutoff_m=cutoff_m,
        is_complete=is_complete,
        has_heights=has_heights,
        matching_axes=matching_axes,
        nees_axes=nees_axes,
        rise_m=rise_m,
        fixes=fixes,
        tracks=tracks,
        matches=matches,
        sensors=[matches.scores(i) for i in range(len(network.ids))],
    )
