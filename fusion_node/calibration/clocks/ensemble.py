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

# Sound's speed, as shares: how well a config knows it, and the variance that it gains in a second.
SOUND_SPEED_SIGMA, _SOUND_SPEED_WANDER = 0.03, 1e-9
_IDLE_S = 600.0  # a clock that was not measured for this long has no say in the ensemble's time


class Line(NamedTuple):
    """A clock's offset near one time: base_us, and offset_s + rate × (t − time_s)."""

    base_us: int
    time_s: float
    offset_s: float
    rate: float
    covariance: Floats


class Ensemble(OffsetFilter):
    """The state is each clock's offset, then each one's rate, then the share that flights are long by."""

    def __init__(self, clocks: int, shared: int | None, fits_speed: bool) -> None:
        super().__init__(np.append(np.zeros(2 * clocks), fits_speed * SOUND_SPEED_SIGMA**2))
        self.time_s, self.wander = 0.0, Wander(clocks)
        self.bases_us = [0] * clocks  # a whole part of each offset, which keeps the floats exact
        self.is_member = np.zeros(clocks, bool)
        self.members, self.measured_s = 0, np.zeros(clocks)
        self._count, self._shared, self._fits_speed = clocks, shared, fits_speed

    @property
    def flight_share(self) -> float:
        return 1.0 + self.mean.item(-1)

    @property
    def is_sound(self) -> bool:
        """Whether it is finite, and has time and signals going forward."""
        is_finite = math.isfinite(self.mean.sum() + self.covariance.trace())
        is_finite = is_finite and math.isfinite(self.wander.intensities.sum())
        return is_finite and self.mean[self._count :].min() > -1

    def common_rate(self) -> float:
        """The ensemble's time keeps the pace that it was founded with, which may have been a fault's."""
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
            self.bases_us[now], self.measured_s[now] = (
                saved["bases_us"][then],
                saved["measured_s"][then],
            )
            self.is_member[now] = saved["is_member"][then]
        self.members = int(self.is_member.sum())

    def rate(self, clock: int) -> float:
        return float(self.mean.item(self._count + clock))

    def offset_s(self, clock: int, time_s: float) -> float:
        """Without its base."""
        return float(self.mean.item(clock)) + self.rate(clock) * (time_s - self.time_s)

    def variance(self, clock: int, time_s: float) -> float:
        dt, rate, item = time_s - self.time_s, self._count + clock, self.covariance.item
        known = item(clock, clock) + dt * (2 * item(clock, rate) + dt * item(rate, rate))
        intensity = 0.0 if clock == self._shared else self.wander.intensities.item(clock)
        return float(max(known, 0.0) + intensity * abs(dt) ** 3 / 3)

    def admit(self, clock: int, line: Line) -> None:
        self.dismiss(clock)
        own, ahead = (
            [clock, self._count + clock],
            np.array([[1, self.time_s - line.time_s], [0, 1]]),
        )
        self.mean[own] = ahead @ (line.offset_s, line.rate)
        self.covariance[np.ix_(own, own)] = ahead @ line.covariance @ ahead.T
        self.bases_us[clock], self.is_member[clock] = line.base_us, True
        self.measured_s[clock] = line.time_s
        self.members += 1
        self.wander.forget(clock)

    def dismiss(self, clock: int) -> None:
        """Its mean stays, to say how far it has stepped once it is back."""
        own = [clock, self._count + clock]
        self.covariance[own] = self.covariance[:, own] = 0.0
        self.members -= self.is_member.item(clock)
        self.is_member[clock] = False

    def predict(self, time_s: float) -> None:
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
        p[-1, -1] += self._fits_speed * _SOUND_SPEED_WANDER * dt

    def compare(
        self, clocks: Integers, times_s: Floats, flights_s: Floats, errors_s: Floats, noise: Floats
    ) -> Innovation:
        """One emission's arrivals, less their flights and bases, differ by their clocks' offsets."""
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
        (errors, variances), own = innovation.against_the_rest(), clocks[kept]
        offsets = self.mean[own] + self.mean[self._count + own] * (time_s - self.time_s)
        noise = np.maximum(variances[kept] - self.covariance[own, own], 0.1 * variances[kept])
        self.wander.add(own, time_s, offsets + errors[kept], noise)
        self.update(innovation)
        self.measured_s[own] = time_s
        self._drop_common_error(is_present)

    def _drop_common_error(self, is_present: NDArray[np.bool_]) -> None:
        """No beacon shows what all clocks share, so its variance would grow without end. This takes
        it out, and changes no difference (Brown's reduction, 1991). A silent clock has no weight, or
        its drift would count against all the others."""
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
