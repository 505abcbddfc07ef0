"""Hold a Gaussian on axes that curve round a compact network, as polar coordinates do.

Such a network knows a far target's range to metres and its bearing to kilometres, so the posterior is a
curved lens. A plain Kalman filter leaves the lens's thin axis behind as its mean moves along it, and
then takes the next range for a cross bearing. So a track's Gaussian is held on axes that turn with the
line of sight. Their *curvature* is that line's direction over its length; among the sites it vanishes.
"""

from fusion_node.filtering.gaussian import (
    POSITION,
    VELOCITY,
    Gaussian,
    StateMatrix,
    block,
    set_identity,
    transform,
    widen,
)
from fusion_node.model.records import ScanLink
from fusion_node.numerics.arrays import Axes, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import (
    ZERO,
    ZERO_MATRIX,
    cross,
    dot,
    moved,
    norm,
    plus_diagonal,
    plus_outer,
    product,
    put_vector,
    scaled,
    trace,
    unit,
    vector_at,
)
from fusion_node.numerics.records import Records
from fusion_node.numerics.stack import unset
from fusion_node.solver.model.paths import leg_from, transmitter_of
from fusion_node.solver.model.quantities import PATH
from fusion_node.solver.model.scene import place

_AXES = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
# Over a Gaussian that spans more than this angle in radians, no such axes help.
_WIDEST_TURN = 0.15
# But they hold for one radar's own range however wide its arc is, up to about a quarter of a circle.
_WIDEST_ARC = 0.6
# How long an unknown speed across the line of sight takes to show.
_LASTING_S = 3.0


@kernel
def curvature_at(links: Records[ScanLink], point: Vector, position_sigma: float) -> Vector:
    """The mean over all the paths' legs; or none, for a Gaussian that is too wide."""
    total, count = ZERO, 0
    for link in links:
        if link.quantity != PATH:
            continue
        for k in range(link.legs):
            leg = leg_from(transmitter_of(link) if k else place(link), point)
            total, count = moved(total, leg.curvature, leg.direction), count + 1
    curvature = scaled(total, 1.0 / max(count, 1))
    return curvature if norm(curvature) * position_sigma < _WIDEST_TURN else ZERO


@kernel
def curvature_for_plots(
    before: Vector, kept: float, links: Records[ScanLink], point: Vector, position_sigma: float
) -> Vector:
    """The same for a scan of one link, which says only how the axes curve towards that link.

    Across it, the share `kept` of the curvature before still holds. So the axes follow the circle in
    which two radars' spheres meet, along which an unknown height moves a target.
    """
    own = curvature_at(links, point, 0.0)
    if norm(own) > 0.0:
        before = moved(before, -dot(before, unit(own)), unit(own))
    curvature = moved(own, kept, before)
    if norm(curvature) * position_sigma < _WIDEST_ARC:
        return curvature
    return own if norm(own) * position_sigma < _WIDEST_ARC else ZERO


@kernel
def hessian_of_range(curvature: Vector) -> Axes:
    """The second derivatives, by the position, of the distance along the line of sight."""
    size = norm(curvature)
    return plus_outer(plus_diagonal(ZERO_MATRIX, size), -size, unit(curvature))


@kernel
def turn_with_step(
    state: Gaussian, position: Vector, velocity: Vector, curvature: Vector, is_on_arc: bool
) -> None:
    """Turn a Gaussian with the line of sight, after an update has moved it from this position and
    velocity. Its mean goes on along the arc, to second order."""
    step = moved(vector_at(state.mean, POSITION), -1.0, position)
    change, turn = moved(vector_at(state.mean, VELOCITY), -1.0, velocity), cross(curvature, step)
    if not 1e-12 < dot(turn, turn) < (_WIDEST_ARC if is_on_arc else _WIDEST_TURN) ** 2:
        return
    # The part of the change in velocity that is not due to the turning of the axes.
    own_change, jacobian = moved(change, -1.0, cross(turn, velocity)), unset(StateMatrix)
    f = jacobian.values
    set_identity(jacobian)
    for j in range(3):
        axis = _AXES[j]
        turned = moved(moved(axis, 1.0, cross(turn, axis)), 0.5, cross(turn, cross(turn, axis)))
        by_position = cross(cross(curvature, axis), own_change)
        for i in range(3):
            f[POSITION + i, POSITION + j] = f[VELOCITY + i, VELOCITY + j] = turned[i]
            f[VELOCITY + i, POSITION + j] = by_position[i]
    transform(state, jacobian)
    put_vector(state.mean, POSITION, moved(vector_at(state.mean, POSITION), 0.5, cross(turn, step)))
    rest = cross(turn, moved(change, 1.0, own_change))
    put_vector(state.mean, VELOCITY, moved(vector_at(state.mean, VELOCITY), 0.5, rest))


@kernel
def add_centrifugal_term(state: Gaussian, curvature: Vector, dt: float) -> None:
    """Speed across the line of sight lengthens the range. Add what that speed's error does in `dt`."""
    outward = unit(curvature)
    curved = product(hessian_of_range(curvature), block(state, VELOCITY, VELOCITY))
    push = trace(curved) * dt
    power = 2.0 * abs(trace(product(curved, curved))) * max(dt, _LASTING_S)
    put_vector(
        state.mean, POSITION, moved(vector_at(state.mean, POSITION), 0.5 * push * dt, outward)
    )
    put_vector(state.mean, VELOCITY, moved(vector_at(state.mean, VELOCITY), push, outward))
    widen(state, VELOCITY, outward, power * dt)
    widen(state, POSITION, outward, power * dt**3 / 3.0)


@kernel
def to_straight_axes(state: Gaussian, curvature: Vector) -> None:
    """Replace a Gaussian by its moments in east, north and up."""
    outward, hessian = unit(curvature), hessian_of_range(curvature)
    of_position = product(hessian, block(state, POSITION, POSITION))
    of_velocity = product(hessian, block(state, VELOCITY, VELOCITY))
    position = moved(vector_at(state.mean, POSITION), -0.5 * trace(of_position), outward)
    put_vector(state.mean, POSITION, position)
    widen(state, POSITION, outward, 0.5 * abs(trace(product(of_position, of_position))))
    widen(state, VELOCITY, outward, 2.0 * abs(trace(product(of_position, of_velocity))))
