"""Bring the logs onto the data's clock, and say why they do not overlap the data if they do not."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from fusion_node.config.network import Network
from fusion_node.errors import InputError, printable
from fusion_node.evaluation.results import Points
from fusion_node.evaluation.truth import Truth
from fusion_node.numerics.arrays import Floats
from fusion_node.offline.span import span_in_words

# The search looks at so many points and so many offsets, and then refines the best few with more points.
_ROUGH_POINTS, _MOST_OFFSETS, _OFFSETS_AT_ONCE = 100, 100_000, 2000
_REFINED, _FINE_POINTS = 8, 5000
_GPS_EPOCH_S, _GPS_LEAD_S, _WEEK_S, _YEAR_S = 315_964_800, 18, 604_800, 3.2e7
_FEWEST_POINTS = 10


class Offset(NamedTuple):
    """By which the logs' clock is ahead."""

    seconds: float
    error_s: float  # its standard error, if the points' errors are independent
    gain: float  # the share of the points that fit with it, less the share that fit with none


def _squares_m2(points: Points, truths: Sequence[Truth], offsets_s: Floats) -> Floats:
    """For each offset and point, the level distance to the nearest target, squared."""
    times_s = points.times_s + offsets_s[:, None]
    least = np.full(times_s.shape, math.inf)
    for truth in truths:
        gaps_m = truth.at(times_s.ravel()).reshape(*times_s.shape, 3) - points.positions_m
        least = np.fmin(least, gaps_m[..., 0] ** 2 + gaps_m[..., 1] ** 2)
    return least


def _chi2(points: Points, weights: Floats, truths: Sequence[Truth], offset_s: float) -> Floats:
    least = np.full(len(points.times_s), math.inf)
    for truth in truths:
        gaps_m = (truth.at(points.times_s + offset_s) - points.positions_m)[:, :2]
        least = np.fmin(least, np.einsum("ni,nij,nj->n", gaps_m, weights, gaps_m))
    return least


def _rough_offsets_s(
    points: Points, truths: Sequence[Truth], cutoff_m: float
) -> tuple[Floats, float]:
    """The best few of all at which the two overlap, and the step between those that were tried."""
    points = points.thinned(_ROUGH_POINTS)
    low_s = min(own.times_s[0] for own in truths) - points.times_s.max()
    high_s = max(own.times_s[-1] for own in truths) - points.times_s.min()
    speeds_mps = [
        np.linalg.norm(np.diff(own.positions_m[:, :2], axis=0), axis=1) / np.diff(own.times_s)
        for own in truths
    ]
    step_s = 0.25 * cutoff_m / (np.quantile(np.concatenate(speeds_mps), 0.9) + 1e-9)
    step_s = max(min(step_s, (high_s - low_s) / 1000), (high_s - low_s) / _MOST_OFFSETS)
    offsets_s = np.arange(low_s, high_s + step_s, step_s)
    lots = np.array_split(offsets_s, len(offsets_s) // _OFFSETS_AT_ONCE + 1)
    costs = np.concatenate(
        [np.minimum(_squares_m2(points, truths, lot), cutoff_m**2).mean(axis=1) for lot in lots]
    )
    padded = np.r_[math.inf, costs, math.inf]
    dips = np.flatnonzero((costs < padded[:-2]) & (costs <= padded[2:]))
    return offsets_s[dips[np.argsort(costs[dips])[:_REFINED]]], step_s


def find_offset(points: Points, truths: Sequence[Truth], cutoff_m: float) -> Offset | None:
    """That at which the points lie best on the logs, by their level errors under a Cauchy distribution.
    There is none if no target moves, or if the points lie on no log at any offset."""
    truths, points = [own for own in truths if not own.is_still], points.thinned(_FINE_POINTS)
    if not truths or len(points.times_s) < _FEWEST_POINTS:
        return None
    weights = np.asarray(np.linalg.inv(points.covariances_m2[:, :2, :2]), np.float64)
    cutoff_m = max(
        cutoff_m, 3 * math.sqrt(np.median(points.covariances_m2[:, [0, 1], [0, 1]].sum(axis=1)))
    )
    # A point that is of no log costs as much as one that is off by the cutoff.
    most = cutoff_m**2 * np.trace(weights, axis1=1, axis2=2) / 2

    def cost(offset_s: float) -> float:
        return 3 * float(
            np.log1p(np.minimum(_chi2(points, weights, truths, offset_s), most) / 4).sum()
        )

    def refined(start_s: float) -> float:
        steps_s: list[float] = np.linspace(-2 * step_s, 2 * step_s, 17).tolist()
        start_s += min(steps_s, key=lambda own_s: cost(start_s + own_s))
        bounds = -step_s / 4, step_s / 4
        return start_s + float(
            minimize_scalar(lambda own_s: cost(start_s + own_s), bounds=bounds).x
        )

    starts_s, step_s = _rough_offsets_s(points, truths, cutoff_m)
    best_s = min(map(refined, starts_s.tolist()), key=cost)
    fitting = (_squares_m2(points, truths, np.array([best_s, 0.0])) < cutoff_m**2).sum(axis=1)
    error_s = math.inf
    # The cost has a kink at each point of a log, so its curvature is taken over a few standard errors.
    for span_s in step_s * 2.0 ** np.arange(-12, 8):
        if (rise := min(cost(best_s - span_s), cost(best_s + span_s)) - cost(best_s)) > 8:
            error_s = span_s / math.sqrt(2 * rise)
            break
    if fitting[0] < _FEWEST_POINTS or math.isinf(error_s):
        return None
    good = [
        np.mean(_chi2(points, weights, truths, own_s) < np.minimum(most, 25.0))
        for own_s in (best_s, 0.0)
    ]
    return Offset(best_s, error_s, float(good[0] - good[1]))


def cause_of_offset(offset_s: float, slack_s: float) -> str:
    """What would put a log's clock so far ahead, give or take `slack_s`; or nothing."""
    hours = round(offset_s / 1800) / 2
    if abs(offset_s + _GPS_EPOCH_S) < _YEAR_S / 10:
        return (
            "the log counts from the epoch of GPS time, so try "
            f"--truth-offset {_GPS_LEAD_S - _GPS_EPOCH_S}"
        )
    if abs(offset_s - _GPS_LEAD_S) <= slack_s < _GPS_LEAD_S / 2:
        return f"the log may be in GPS time, which is {_GPS_LEAD_S} s ahead of UTC"
    if 0 < abs(hours) <= 14 and abs(offset_s - 3600 * hours) <= slack_s + _GPS_LEAD_S:
        return (
            f"one may be in local time, in a time zone {abs(hours):g} h off, so "
            f"try --time-zone, or --truth-offset {3600 * hours:g}"
        )
    return ""


def refuse_other_times(truths: Sequence[Truth], span_s: tuple[float, float]) -> None:
    if any(
        own.is_still or (own.times_s[0] <= span_s[1] and own.times_s[-1] >= span_s[0])
        for own in truths
    ):
        return
    first_s, last_s = min(own.times_s[0] for own in truths), max(own.times_s[-1] for own in truths)
    gap_s = (first_s + last_s - sum(span_s)) / 2
    slack_s = min((last_s - first_s + span_s[1] - span_s[0]) / 2, 900)
    cause = cause_of_offset(gap_s, slack_s) or cause_of_offset(gap_s, min(slack_s, 8))
    if not cause and last_s <= _WEEK_S < span_s[0]:
        cause = "the log may count from its own start, or in GPS time from that of the week"
    elif not cause:
        cause = (
            "the data may count from its own start"
            if span_s[1] < _YEAR_S < first_s
            else "it may be of another trial, or in another time zone or GPS time"
        )
    raise InputError(
        f"{truths[0].path}: the truth runs from {span_in_words(first_s, last_s)}, and the data from "
        f"{span_in_words(*span_s)}; {cause}; --truth-offset auto searches for the offset"
    )


def _box_in_words(network: Network, points_m: Floats) -> str:
    if network.frame:
        places = [
            network.frame.geodetic(each) for each in points_m[:: len(points_m) // 500 + 1].tolist()
        ]
        pairs = np.array([(each.latitude_deg, each.longitude_deg) for each in places])
        (south, west), (north, east) = pairs.min(axis=0), pairs.max(axis=0)
        return f"latitude {south:.4f} to {north:.4f} and longitude {west:.4f} to {east:.4f}"
    (west, south, _), (east, north, _) = points_m.min(axis=0), points_m.max(axis=0)
    return f"x {west:.6g} to {east:.6g} m and y {south:.6g} to {north:.6g} m"


def refuse_other_places(
    network: Network, truths: Sequence[Truth], points_m: Floats, cutoff_m: float
) -> None:
    """If no log ever comes near where the data has targets."""
    low_m, high_m = points_m.min(axis=0) - cutoff_m, points_m.max(axis=0) + cutoff_m
    # Only a place on the far side of the Earth is so far below as this.
    low_m[2], high_m[2] = min(low_m[2], 0.0) - 1e6, math.inf

    def is_near(places_m: Floats) -> bool:
        return bool(((low_m <= places_m) & (places_m <= high_m)).all(axis=-1).any())

    if any(is_near(own.positions_m) for own in truths):
        return
    cause = "is it of another trial, or is the config's origin or a sign wrong?"
    if any(is_near(own.swapped_m) for own in truths):
        cause = "its first two coordinates seem to be swapped"
    whole_m = np.vstack([own.positions_m for own in truths])
    raise InputError(
        f"{printable(str(truths[0].path), 400)}: the truth lies at {_box_in_words(network, whole_m)}, and "
        f"the data's targets at {_box_in_words(network, points_m)}; {cause}"
    )
