"""One Kalman filter over every clock's offset and rate, and the error of the propagation speed.

No clock is the master. Offsets count from the ensemble's own time, a weighted mean of its steadiest
clocks, so any one may step or leave. Times are seconds of that time, from `zero_us`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusion_node.calibration.clocks.wander import INTENSITIES, Wander
from fusion_node.calibration.offsets import Innovation, OffsetFilter
from fusion_node.numerics.arrays import Floats, Integers, Saved

# The relative error of the speed of sound has this prior sigma, and this process noise in a second.
SOUND_SPEED_SIGMA, _SOUND_SPEED_WANDER = 0.03, 1e-9
_IDLE_S = 600.0  # a clock that was not measured for this long has no say in the ensemble's time


class ClockLine(NamedTuple):
    """A clock's offset as a linear function of time: base_us + offset_s + rate × (t − time_s)."""

    base_us: int
    time_s: float
    offset_s: float
    rate: float
    covariance: Floats


class Ensemble(OffsetFilter):
    """The state is each clock's offset in seconds, then each one's rate, and last the relative error of
    all flight times."""

    def __init__(self, clocks: int, shared: int | None, fits_speed: bool) -> None:
        super().__init__(
            np.append(np.zeros(2 * clocks), SOUND_SPEED_SIGMA**2 if fits_speed else 0.0)
        )
        self.time_s, self.wander = 0.0, Wander(clocks)
        self.bases_us = [0] * clocks  # a whole part of each offset, which keeps the floats exact
        self.is_member = np.zeros(clocks, bool)
        self.members, self.measured_s = 0, np.zeros(clocks)
        self._count, self._shared, self._fits_speed = clocks, shared, fits_speed

    @property
    def flight_share(self) -> float:
        """The true flight time over that at the config's propagation speed."""
        return 1.0 + self.mean.item(-1)

    @property
    def is_valid(self) -> bool:
        """Whether the state is finite, and has every clock and the signal going forward in time."""
        is_finite = math.isfinite(self.mean.sum() + self.covariance.trace())
        is_finite = is_finite and math.isfinite(self.wander.intensities.sum())
        return is_finite and self.mean[self._count :].min() > -1

    def common_rate(self) -> float:
        """Return the members' median rate. It need not be zero, since the ensemble's time keeps the
        pace of its first clock, which may have been faulty."""
        return float(np.median(self.mean[self._count : -1][self.is_member]))

    def saved(self) -> Saved:
        arrays = {
            name: getattr(self, name).copy()
            for name in ("mean", "covariance", "is_member", "measured_s", "bases_us")
        }
        return arrays | {"time_s": self.time_s, "wander": self.wander.saved()}

    def restore(self, saved: Saved, kept: dict[int, int]) -> None:
        """`kept` gives the present index of each clock that is still there."""
        count, self.time_s = len(saved["bases_us"]), saved["time_s"]
        rates = {count + then: self._count + now for then, now in kept.items()}
        self.adopt(saved["mean"], saved["covariance"], kept | rates | {2 * count: 2 * self._count})
        self.wander.restore(saved["wander"], kept)
        self.is_member[:] = False
        for then, now in kept.items():
            self.bases_us[now] = saved["bases_us"][then]
            self.measured_s[now] = saved["measured_s"][then]
            self.is_member[now] = saved["is_member"][then]
        self.members = int(self.is_member.sum())

    def rate(self, clock: int) -> float:
        return float(self.mean.item(self._count + clock))

    def offset_s(self, clock: int, time_s: float) -> float:
        """Return a clock's offset at this time, less its entry in `bases_us`."""
        return float(self.mean.item(clock)) + self.rate(clock) * (time_s - self.time_s)

    def variance(self, clock: int, time_s: float) -> float:
        """Return the variance in s² of a clock's offset, predicted to this time."""
        dt, rate, item = time_s - self.time_s, self._count + clock, self.covariance.item
        known = item(clock, clock) + dt * (2 * item(clock, rate) + dt * item(rate, rate))
        intensity = 0.0 if clock == self._shared else self.wander.intensities.item(clock)
        return float(max(known, 0.0) + intensity * abs(dt) ** 3 / 3)

    def admit(self, clock: int, line: ClockLine) -> None:
        """Make a clock a member, with this offset and rate and no correlation with the others."""
        self.dismiss(clock)
        own = [clock, self._count + clock]
        ahead = np.array([[1, self.time_s - line.time_s], [0, 1]])
        self.mean[own] = ahead @ (line.offset_s, line.rate)
        self.covariance[np.ix_(own, own)] = ahead @ line.covariance @ ahead.T
        self.bases_us[clock], self.is_member[clock] = line.base_us, True
        self.measured_s[clock] = line.time_s
        self.members += 1
        self.wander.forget(clock)

    def dismiss(self, clock: int) -> None:
        """Take a clock out. Its mean is kept, to show how far it has stepped once it is back."""
        own = [clock, self._count + clock]
        self.covariance[own] = self.covariance[:, own] = 0.0
        if self.is_member.item(clock):
            self.members -= 1
        self.is_member[clock] = False

    def predict(self, time_s: float) -> None:
        """Apply the time update: x ← F·x and P ← F·P·Fᵀ + Q, where each rate is a random walk."""
        if (dt := time_s - self.time_s) <= 0:
            return
        n, p, self.time_s = self._count, self.covariance, time_s
        q = self.wander.intensities * self.is_member
        if self._shared is not None:
            q[self._shared] = 0.0
        self.mean[:n] += dt * self.mean[n:-1]
        p[:n] += dt * p[n:-1]
        p[:, :n] += dt * p[:, n:-1]
        offsets, rates = np.arange(n), np.arange(n, 2 * n)
        p[offsets, offsets] += q * dt**3 / 3
        p[offsets, rates] += q * dt**2 / 2
        p[rates, offsets] += q * dt**2 / 2
        p[rates, rates] += q * dt
        if self._fits_speed:
            p[-1, -1] += _SOUND_SPEED_WANDER * dt

    def compare(
        self, clocks: Integers, times_s: Floats, flights_s: Floats, errors_s: Floats, noise: Floats
    ) -> Innovation:
        """Return the innovation of one ping, with its unknown time of emission projected out.

        `errors_s` are its arrival times less their flights and bases, and `noise` is their covariance.
        """
        rows, jacobian = np.arange(len(clocks)), np.zeros((len(clocks), len(self.mean)))
        jacobian[rows, clocks], jacobian[:, -1] = 1.0, flights_s
        jacobian[rows, self._count + clocks] = times_s - self.time_s
        innovation = self.innovation(errors_s, jacobian, noise, np.ones((len(clocks), 1)))
        return innovation._replace(errors=innovation.errors - innovation.errors[0])

    def learn(
        self,
        innovation: Innovation,
        clocks: Integers,
        kept: Integers,
        time_s: float,
        is_present: NDArray[np.bool_],
    ) -> None:
        """Apply the measurement update, and let the rows in `kept` refine their clocks' process noise."""
        (errors, variances), own = innovation.leave_one_out(), clocks[kept]
        offsets = self.mean[own] + self.mean[self._count + own] * (time_s - self.time_s)
        noise = np.maximum(variances[kept] - self.covariance[own, own], 0.1 * variances[kept])
        self.wander.add(own, time_s, offsets + errors[kept], noise)
        self.update(innovation)
        self.measured_s[own] = time_s
        self._drop_common_error(is_present)

    def _drop_common_error(self, is_present: NDArray[np.bool_]) -> None:
        """Remove the variance that all clocks share, which changes no difference between them (Brown's
        reduction, 1991).

        No beacon observes it, so it would grow without end. A silent clock has no weight, or its drift
        would count against all the others.
        """
        n, p, is_recent = self._count, self.covariance, self.time_s - self.measured_s < _IDLE_S
        weights = self.is_member * is_recent * is_present * INTENSITIES[0] / self.wander.intensities
        if self._shared is not None and weights[self._shared]:
            weights = 1.0 * (np.arange(n) == self._shared)
        if not (total := weights.sum()) > 0:
            return
        members, weights = 1.0 * self.is_member, weights / total
        for block in (slice(0, n), slice(n, 2 * n)):
            p[block] -= np.outer(members, weights @ p[block])
            p[:, block] -= np.outer(p[:, block] @ weights, members)

    def sigma_s(self, clock: int, time_s: float) -> float:
        return math.sqrt(self.variance(clock, time_s))
