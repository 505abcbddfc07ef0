"""FilterPy's filters, given the tracker's models. Their Jacobians are finite differences."""

import numpy as np
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import KalmanFilter

from fusion_node.filtering.gaussian import STATE, TURN_RATE, Gaussian
from fusion_node.filtering.motion import STOPPED, STRAIGHT, process_noise
from tests.support.filters import LIMITS, SIGMA_M, SITES_M, UP, flown_on, paths_by_state, paths_of
from tests.support.geometry import finite_differences


def filter_at(mean, covariance, measurements=1):
    own = KalmanFilter(len(mean), measurements)
    own.x, own.P = np.array(mean), np.array(covariance)
    return own


class ModeFilter(KalmanFilter):
    """An extended filter for one motion mode, which measures the paths to all the sites.

    Only the sizes of its process noise, which are a matter of tuning, come from the tracker.
    """

    def __init__(self, mean, covariance, mode, dt):
        super().__init__(STATE, len(SITES_M))
        self.x, self.P, self.mode, self.dt = mean, covariance, mode, dt

    def _step(self, x):
        if self.mode == STOPPED:
            return np.r_[x[:3] + 0.5 * self.dt * x[3:6], np.zeros(3), x[6:]]
        return flown_on(x, UP, self.dt, self.mode != STRAIGHT)

    def predict(self, u=None):
        after, jacobian = self._step(self.x), finite_differences(self._step, self.x, 1e-5)
        moved = Gaussian.new()
        moved.mean[:STATE], moved.covariance[:STATE, :STATE] = after, jacobian @ self.P @ jacobian.T
        sizes, noise = process_noise(moved, self.mode, UP, self.dt, LIMITS), np.zeros_like(self.P)
        noise[:6, :6] = np.kron(Q_continuous_white_noise(2, self.dt, 1 / self.dt), sizes.velocity)
        noise[TURN_RATE, TURN_RATE] = sizes.turn_rate
        super().predict(F=jacobian, Q=noise)
        self.x = after

    def update(self, z):
        jacobian = paths_by_state(self.x)
        super().update(z - paths_of(self.x[:3]) + jacobian @ self.x, SIGMA_M**2, jacobian)
