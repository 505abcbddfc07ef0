"""The rates of a scenario's echoes."""

import numpy as np

from fusion_node.config.network import Network
from fusion_node.wire.messages import Report
from sim.noise import Floats
from sim.scenario import Doppler

CLUTTER = -1


def leg_rates_mps(
    sites_m: Floats, site_velocities: Floats, targets_m: Floats, velocities: Floats
) -> Floats:
    """(sites, targets): how fast each leg lengthens."""
    lines = targets_m - sites_m[:, None]
    closing = (lines * (velocities - site_velocities[:, None])).sum(axis=2)
    return np.asarray(closing / np.linalg.norm(lines, axis=2))


class Rates:
    """It has random numbers of its own, so that a seed gives the same delays with or without."""

    def __init__(self, doppler: Doppler, network: Network, seed: int) -> None:
        self._doppler, self._network, self._rng = doppler, network, np.random.default_rng((seed, 1))

    def with_random_targets(self, velocities_mps: Floats, total: int) -> Floats:
        """The velocities of `total` targets, of which those not given are drawn."""
        count, fastest = total - len(velocities_mps), self._doppler.speed_max_mps
        level = self._rng.uniform(0.3, 1, count) * np.exp(2j * np.pi * self._rng.random(count))
        drawn = np.column_stack([level.real, level.imag, self._rng.uniform(-0.05, 0.05, count)])
        return np.concatenate([velocities_mps, fastest * drawn])

    def add(self, report: Report, sensor: int, sources: list[int], true_mps: Floats) -> None:
        """`true_mps` has this sensor's rate for each target."""
        stated, widest = (
            self._doppler.sigma_mps,
            max(self._network.legs_of) * self._doppler.speed_max_mps,
        )
        sigma = stated or self._network.rate_sigmas_mps[sensor]
        report.rates_mps = [
            self._rng.uniform(-widest, widest)
            if k == CLUTTER
            else self._rng.normal(true_mps[k], sigma)
            for k in sources
        ]
        report.rate_sigma_mps = [stated] * len(sources) if stated else None
