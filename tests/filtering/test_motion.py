"""A coordinated turn against its differential equation, and its Jacobian against finite differences."""

import numpy as np
import pytest

from fusion_node.filtering.motion import coordinated_turn
from tests.support.filters import UP, flown_on
from tests.support.geometry import finite_differences

VELOCITY_MPS = (150.0, -90.0, 5.0)
THREE_G = 3 * 9.81 / np.linalg.norm(np.cross(UP, VELOCITY_MPS))
# The slight ones lie on both sides of the angles at which series take over from the formulas.
TURN_RATES = {"straight": 0.0, "3g-left": THREE_G, "3g-right": -THREE_G} | {
    f"slight-{rate:g}": rate for rate in (5e-7, -9e-6, 1.1e-5, 2e-4, 9e-3, -0.02)
}


@pytest.mark.parametrize("dt", [0.1, 1.0, 10.0])
@pytest.mark.parametrize("turn", TURN_RATES)
def test_a_turn_and_each_block_of_its_jacobian(turn, dt):
    x = np.array([0, 0, 0, *VELOCITY_MPS, TURN_RATES[turn]])
    step, after = coordinated_turn(VELOCITY_MPS, x[6], UP, dt), flown_on(x, UP, dt)
    slopes = finite_differences(lambda own: flown_on(own, UP, dt), x, 1e-5)
    for name, expected in {
        "displacement": after[:3],
        "velocity": after[3:6],
        "position_by_velocity": slopes[:3, 3:6].T,
        "velocity_by_velocity": slopes[3:6, 3:6].T,
        "position_by_turn_rate": slopes[:3, 6],
        "velocity_by_turn_rate": slopes[3:6, 6],
    }.items():
        tolerance = 1e-6 * np.abs(expected).max()
        np.testing.assert_allclose(getattr(step, name), expected, 0, tolerance, err_msg=name)
