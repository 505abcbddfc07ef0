"""What samples should have measured, given the unknowns and the targets; and the slopes of that.

    path  = (1 + stretch) · length + the sensor's offset + the shared offset + the wind's part
    angle = the direction from the site + the sensor's offset

Lengths and directions are those of `predict`, from sites that the unknowns may have moved. Each target
has four nuisance parameters: its position, and the offset that its arrivals share.
"""

import math
from typing import NamedTuple

import numpy as np

from fusion_node.calibration import samples as row
from fusion_node.calibration import unknowns
from fusion_node.calibration.paths import VACUUM
from fusion_node.calibration.samples import NOBODY, Samples
from fusion_node.calibration.unknowns import BLOCK, COMMON, DRIFTS, MOVE, STRETCH
from fusion_node.config.network import Network
from fusion_node.numerics.arrays import Floats, Integers
from fusion_node.solver.model.quantities import AZIMUTH, ELEVATION, HEIGHT, PATH

NUISANCES = 4
_NO_LIMIT_M = 1e7


class Residuals(NamedTuple):
    """An entry or a row for each measurement. The first two are in its sigmas."""

    errors: Floats  # measured, less predicted
    by_target: Floats
    lengths_m: Floats  # the part of a path that a stretch acts on
    by_site: Floats
    by_source: Floats


def _with_limits(network: Network, samples: Samples) -> Floats:
    """The rows with one more for each sample, which keeps its target within the limits on height."""
    low_m = max(network.world.height_min_m, -_NO_LIMIT_M)
    high_m = min(network.world.height_max_m, _NO_LIMIT_M)
    limit = np.zeros(row.COLUMNS)
    limit[[row.SENSOR, row.SITE_OWNER, row.SOURCE_OWNER]] = NOBODY
    limit[row.QUANTITY], limit[row.MEASURED] = HEIGHT, (low_m + high_m) / 2
    limit[row.SIGMA] = min(network.sigmas_m)
    limit[row.SLACK] = 0.0 if network.world.is_level else (high_m - low_m) / 2
    return np.insert(samples.rows, np.cumsum(samples.sizes), limit, axis=0)


class Model:
    def __init__(self, network: Network, samples: Samples, common_slopes: Floats) -> None:
        self.network, self.samples = network, samples
        self._rows, self.sizes = _with_limits(network, samples), samples.sizes + 1
        rows, ends = self._rows, np.cumsum(self.sizes)
        self.starts, self.added_rows = ends - self.sizes, ends - 1
        self.limit_rows = np.flatnonzero(rows[:, row.SLACK])
        self.sample_of = np.repeat(np.arange(len(ends)), self.sizes)
        self.sensors, self.quantities = rows[:, [row.SENSOR, row.QUANTITY]].T.astype(int)
        self.sigmas, self.is_kept = rows[:, row.SIGMA], rows[:, row.ROLE] == row.KEPT
        self.is_guess = rows[:, row.ROLE] == row.GUESS
        self._owners = rows[:, [row.SITE_OWNER, row.SOURCE_OWNER]].T.astype(int)
        self._is_path = self.quantities == PATH
        self._legs = np.take(network.legs_of, self.sensors)
        self._shares = self._is_path & np.take(network.shares_offset, self.sensors)
        self._is_direct = self._is_path & np.take(network.is_from_direct_path, self.sensors)
        self._baselines_m = np.linalg.norm(rows[:, row.SITE] - rows[:, row.SOURCE], axis=1)
        self._common = common_slopes[self.sensors] * self._is_path[:, None]
        self._of_quantity = {
            quantity: np.flatnonzero(self.quantities == quantity)
            for quantity in np.unique(self.quantities).tolist()
        }
        # The entry of each row's own offset. A height has none.
        places = np.select(
            [self.quantities == AZIMUTH, self.quantities == ELEVATION],
            [unknowns.AZIMUTH_OFFSET, unknowns.ELEVATION_OFFSET],
        )
        self.offset_entries = np.where(
            self.sensors == NOBODY, NOBODY, COMMON + BLOCK * self.sensors + places
        )
        ages_s = samples.times_s.max() - samples.times_s
        self.piece_s = float(ages_s.max()) / len(DRIFTS)
        pieces = ages_s[:, None] / (self.piece_s or 1.0) - np.arange(len(DRIFTS))
        self._ramps = np.column_stack([np.ones(len(ages_s)), pieces.clip(0.0, 1.0)])
        self.ridges = self._ridges()
        has_source = self._is_path & (self._legs == 2)
        ends_m = np.vstack([rows[self._is_path, row.SITE], rows[has_source, row.SOURCE]])
        self._middle_m = ends_m.mean(axis=0) if len(ends_m) else np.array(network.centre_m)

    def _ridges(self) -> Floats:
        """The information that is assumed of each target where its measurements give none."""
        network, targets_m = self.network, self.samples.targets_m
        reach_m = np.linalg.norm(targets_m - network.centre_m, axis=1) + network.span_m
        ridges = np.repeat((reach_m + min(network.sigmas_m))[:, None] ** -2.0, NUISANCES, axis=1)
        ridges[:, 3] *= 1e-6
        return np.asarray(ridges[:, :, None] * np.eye(NUISANCES))

    def total(self, of_rows: Floats) -> Floats:
        """The sum over each sample's rows."""
        return np.add.reduceat(of_rows, self.starts)

    def stretches(self, values: Floats) -> Floats:
        """At each sample's time."""
        return self._ramps @ values[STRETCH:COMMON]

    def moved(self, targets: Floats, steps: Floats) -> Floats:
        """A far target moves round the network, since its range is known far better than its direction."""
        moved, lines_m = targets + steps, targets[:, :3] - self._middle_m
        ranges_m = np.linalg.norm(lines_m, axis=1)
        wanted_m = ranges_m + (lines_m * steps[:, :3]).sum(axis=1) / (ranges_m + 1e-300)
        if (is_far := np.minimum(ranges_m, wanted_m) > self.network.span_m).any():
            lines_m = moved[is_far, :3] - self._middle_m
            shares = wanted_m[is_far] / np.linalg.norm(lines_m, axis=1)
            moved[is_far, :3] = self._middle_m + shares[:, None] * lines_m
        return moved

    def first_targets(self, values: Floats) -> Floats:
        """The samples' own positions, each with the offset that then fits its arrivals on average."""
        targets = np.column_stack([self.samples.targets_m, np.zeros(len(self.sizes))])
        if self._shares.any():
            errors_m = self.residuals(values, targets).errors * self.sigmas * self._shares
            targets[:, 3] = self.total(errors_m) / np.maximum(self.total(1.0 * self._shares), 1.0)
        return targets

    def residuals(self, values: Floats, targets: Floats) -> Residuals:
        # The node opens its sockets before it loads numba, which it has done by the first estimate.
        from fusion_node.solver.model.predictions import predict_arrays

        rows, own_targets = self._rows, targets[self.sample_of]
        sites_m, sources_m = rows[:, row.SITE], rows[:, row.SOURCE]
        if (moves_m := unknowns.blocks_of(values)[:, MOVE:]).any():
            moves_m = np.vstack([moves_m, np.zeros(3)])  # The last is NOBODY's.
            sites_m, sources_m = (
                sites_m + moves_m[self._owners[0]],
                sources_m + moves_m[self._owners[1]],
            )
        predicted, slopes = np.empty(len(rows)), np.empty((3, len(rows), 3))
        for quantity, own in self._of_quantity.items():
            # The air's delay has been taken off the paths.
            world = VACUUM if quantity == PATH else self.network.world
            places_m = own_targets[own, :3], sites_m[own], sources_m[own]
            each = predict_arrays(world, quantity, *places_m, legs=self._legs[own])
            predicted[own] = each.value
            slopes[:, own] = each.by_position, each.by_site, each.by_transmitter
        lengths_m = predicted * self._is_path
        if (direct := self._is_direct).any():
            lines_m = sites_m[direct] - sources_m[direct]
            baselines_m = np.linalg.norm(lines_m, axis=1)
            lengths_m[direct] -= baselines_m
            predicted[direct] += self._baselines_m[direct] - baselines_m
            along = lines_m / (baselines_m[:, None] + 1e-300)
            slopes[1, direct] -= along
            slopes[2, direct] += along
        stretches = self.stretches(values)[self.sample_of] * self._is_path
        predicted += stretches * lengths_m + self._common @ values[:STRETCH]
        predicted += np.append(values, 0.0)[self.offset_entries] + self._shares * own_targets[:, 3]
        errors = rows[:, row.MEASURED] - predicted
        if (azimuths := self._of_quantity.get(AZIMUTH)) is not None:
            errors[azimuths] = (errors[azimuths] + math.pi) % math.tau - math.pi
        slopes *= ((1 + stretches) / self.sigmas)[:, None]
        self._loosen_limits(errors, slopes[0])
        slopes[0, self.samples.is_known[self.sample_of]] = 0.0
        by_target = np.column_stack([slopes[0], self._shares / self.sigmas])
        return Residuals(errors / self.sigmas, by_target, lengths_m, slopes[1], slopes[2])

    def _loosen_limits(self, errors: Floats, by_position: Floats) -> None:
        """Within its limits a quantity costs nothing, and is known to about their width."""
        limits = self.limit_rows
        slacks, sigmas = self._rows[limits, row.SLACK], self.sigmas[limits]
        beyond = np.maximum(abs(errors[limits]) - slacks, 0.0)
        errors[limits] = np.copysign(beyond, errors[limits])
        errors[self.added_rows[self.samples.is_known]] = 0.0
        by_position[limits] *= np.where(beyond, 1.0, sigmas / np.maximum(2 * slacks, sigmas))[
            :, None
        ]

    def slopes(self, residuals: Residuals, entries: Integers, rows: slice = slice(None)) -> Floats:
        """Those of some rows' predictions by some unknowns, in the rows' sigmas."""
        sigmas, count = self.sigmas[rows], len(entries)
        # One more column takes the slopes by all the unknowns that are not asked for.
        slopes, each = np.zeros((len(sigmas), count + 1)), np.arange(len(sigmas))
        column_of = np.full(COMMON + BLOCK * len(self.network.ids) + 1, count)
        column_of[entries] = np.arange(count)
        slopes[each, column_of[self.offset_entries[rows]]] = 1 / sigmas
        if (entries < COMMON).any():
            stretched = self._ramps[self.sample_of[rows]] * residuals.lengths_m[rows, None]
            common = np.column_stack([self._common[rows], stretched])
            slopes[:, column_of[:COMMON]] = common / sigmas[:, None]
        if ((entries >= COMMON) & ((entries - COMMON) % BLOCK >= MOVE)).any():
            for owners, by_end in zip(self._owners[:, rows], residuals[-2:], strict=True):
                moves = np.where(owners[:, None] == NOBODY, NOBODY, unknowns.move_entries(owners))
                slopes[each[:, None], column_of[moves]] += by_end[rows]
        return slopes[:, :count]
