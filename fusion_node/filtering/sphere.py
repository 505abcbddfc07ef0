"""Keep a Gaussian on the sphere round a compact network.

Such a network knows a far target's range to metres and its bearing to kilometres, so the posterior is a
curved lens. A plain Kalman filter leaves the lens's thin axis behind as its mean moves along it, and
then takes the next range for a cross bearing. So a track's Gaussian is held in coordinates that turn
with the line of sight. `bend` is that line's direction over its length; among the sites it vanishes.
"""

from fusion_node.filtering.gaussian import (
    POSITION,
    STATE,
    VELOCITY,
    block,
    transform,
)
from fusion_node.filtering.linear_model import across
from fusion_node.numerics.arrays import Floats, Record, Records, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import (
    ZERO,
    cross,
    dot,
    moved,
    norm,
    product,
    put_vector,
    scaled,
    trace,
    unit,
    vector_at,
)
from fusion_node.solver.model.paths import leg_from, transmitter_of
from fusion_node.solver.model.scene import place

_AXES = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
# Over a Gaussian that turns by more than this angle, no such coordinates help.
_WIDEST_TURN = 0.15
# How long an unknown speed across the line of sight takes to show.
_LASTING_S = 3.0


@kernel
def bend_at(links: Records, point: Vector, spread: float) -> Vector:
    total, count = ZERO, 0
    for link in links:
        for k in range(link.legs):
            leg = leg_from(transmitter_of(link) if k else place(link), point)
            total, count = moved(total, leg.curvature, leg.direction), count + 1
    bend = scaled(total, 1.0 / max(count, 1))
    return bend if norm(bend) * spread < _WIDEST_TURN else ZERO


@kernel
def carry(state: Record, before: tuple[Vector, Vector], bend: Vector, work: Floats) -> None:
    """Turn a Gaussian along with the step that its position and velocity have just made."""
    step = moved(vector_at(state.mean, POSITION), -1.0, before[0])
    change, turn = moved(vector_at(state.mean, VELOCITY), -1.0, before[1]), cross(bend, step)
    if not 1e-12 < dot(turn, turn) < _WIDEST_TURN**2:
        return
    own_change, jacobian = moved(change, -1.0, cross(turn, before[1])), work[0]
    for i in range(STATE):
        for j in range(STATE):
            jacobian[i, j] = i == j
    for j in range(3):
        axis = _AXES[j]
        turned = moved(moved(axis, 1.0, cross(turn, axis)), 0.5, cross(turn, cross(turn, axis)))
        dragged = cross(cross(bend, axis), own_change)
        for i in range(3):
            jacobian[POSITION + i, POSITION + j] = jacobian[VELOCITY + i, VELOCITY + j] = turned[i]
            jacobian[VELOCITY + i, POSITION + j] = dragged[i]
    transform(state, work)
    put_vector(state.mean, POSITION, moved(vector_at(state.mean, POSITION), 0.5, cross(turn, step)))
    rest = cross(turn, moved(change, 1.0, own_change))
    put_vector(state.mean, VELOCITY, moved(vector_at(state.mean, VELOCITY), 0.5, rest))


@kernel
def _widen(state: Record, start: int, direction: Vector, variance: float) -> None:
    for i in range(3):
        for j in range(3):
            state.covariance[start + i, start + j] += variance * direction[i] * direction[j]


@kernel
def swing(state: Record, bend: Vector, dt: float) -> None:
    """Speed across the line of sight lengthens the range. Add what the speed's error does in `dt`."""
    outward, bent = unit(bend), product(across(bend), block(state, VELOCITY, VELOCITY))
    push, power = trace(bent) * dt, 2.0 * abs(trace(product(bent, bent))) * max(dt, _LASTING_S)
    put_vector(
        state.mean, POSITION, moved(vector_at(state.mean, POSITION), 0.5 * push * dt, outward)
    )
    put_vector(state.mean, VELOCITY, moved(vector_at(state.mean, VELOCITY), push, outward))
    _widen(state, VELOCITY, outward, power * dt)
    _widen(state, POSITION, outward, power * dt**3 / 3.0)


@kernel
def straighten(state: Record, bend: Vector) -> None:
    """Replace a Gaussian by its moments in plain coordinates."""
    outward, hessian = unit(bend), across(bend)
    bent = product(hessian, block(state, POSITION, POSITION))
    swung = product(hessian, block(state, VELOCITY, VELOCITY))
    put_vector(
        state.mean, POSITION, moved(vector_at(state.mean, POSITION), -0.5 * trace(bent), outward)
    )
    _widen(state, POSITION, outward, 0.5 * abs(trace(product(bent, bent))))
    _widen(state, VELOCITY, outward, 2.0 * abs(trace(product(bent, swung))))
