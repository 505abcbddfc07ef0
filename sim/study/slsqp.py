"""The paper's vector model by SciPy's SLSQP with analytic gradients, in the place of fmincon."""

import numpy as np
from scipy.optimize import minimize

from sim.noise import Floats
from sim.study.dense import Tangents


def solve_slsqp(
    sensors_km: Floats, deltas_km: Floats, tangents: Tangents, tolerance: float = 1e-9
) -> Floats:
    """Minimise f₂ on the sphere of radius δ₁ inside the beam, from its centre. In the beam frame."""
    b, wanted = deltas_km[0], deltas_km**2
    gamma_a, gamma_e = tangents
    faces = np.array([[gamma_a, 1, 0], [gamma_a, -1, 0], [gamma_e, 0, 1], [gamma_e, 0, -1]])
    scale = 1 / (4 * b * b)  # makes the objective a squared length, which SLSQP's tolerance suits

    def objective(x: Floats) -> tuple[float, Floats]:
        offsets = x - sensors_km
        misfits = (offsets * offsets).sum(axis=1) - wanted
        return scale * float(misfits @ misfits), 4 * scale * misfits @ offsets

    constraints = [
        {"type": "eq", "fun": lambda x: (x @ x - b * b) / (2 * b), "jac": lambda x: x / b},
        {"type": "ineq", "fun": lambda x: faces @ x, "jac": lambda _: faces},
    ]
    start = np.array([b, 0.0, 0.0])
    result = minimize(
        objective, start, jac=True, method="SLSQP", constraints=constraints, tol=tolerance
    )
    return np.asarray(result.x)
