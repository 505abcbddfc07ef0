"""A fit in words and tables, for the comments above the config."""

import math
from collections.abc import Iterator

import numpy as np

from fusion_node.calibration import causes, unknowns
from fusion_node.calibration.knowledge import Fault, Knowledge
from fusion_node.calibration.unknowns import MOVE, PATH_OFFSET, STRETCH, WIND, entry_of
from fusion_node.config.network import Network
from fusion_node.diagnosis.causes import calibration_problems
from fusion_node.offline.calibration.config import ANGLES
from fusion_node.offline.calibration.fit import NetworkFit

_SUSPECT_NOISE = 5.0
_AFLOAT = (
    "Delays cannot show a shift or a turn of all sites together, so that is as the config had it, and "
    "is not in these errors. The scale is only as right as the propagation speed."
)


def _cells(fit: NetworkFit, entry: int, stated: float, unit: float, form: str) -> str:
    """An offset, its standard error, a sigma, and the counts of values and outliers."""
    if (noise := fit.noises.get(entry)) is None:
        return "too few values; left as it was"
    error, sigma = fit.errors[entry], noise.sigma
    if math.isnan(error) and fit.values[unknowns.SHARED_OFFSET] and form == "e":
        error = fit.errors[unknowns.SHARED_OFFSET]
    return (
        f"{stated + fit.values[entry] * unit:>14.4{form}}  "
        f"{'not fitted' if math.isnan(error) else f'{error * unit:.2g}':>14}  "
        f"{'unchecked' if sigma is None else f'{sigma * unit:.4g}':>10}  "
        f"{noise.values:>6}  {noise.outliers:>8}"
    )


def _sensor_lines(network: Network, fit: NetworkFit) -> Iterator[str]:
    width, sensors = max(len("sensor"), *map(len, network.ids)), network.config.sensors
    if network.finders.start:
        yield f"{'sensor':<{width}}  delay_offset_s  standard error     sigma_s  delays  outliers"
    for i, sensor in enumerate(sensors[: network.finders.start]):
        shared_m = fit.values[unknowns.SHARED_OFFSET] * (not network.shares_offset[i])
        stated_s = sensor.delay_offset_s + shared_m / network.speed_mps
        cells = _cells(fit, entry_of(i, PATH_OFFSET), stated_s, 1 / network.speed_mps, "e")
        yield f"{sensor.id:<{width}}  {cells}"
    if network.has_angles:
        yield f"{'sensor':<{width}}  angle          offset_deg  standard error   sigma_deg  angles  outliers"
    for i, sensor in enumerate(sensors):
        for place, angle in ANGLES.items():
            if getattr(sensor, f"{angle}_sigma_deg"):
                stated_deg = getattr(sensor, f"{angle}_offset_deg")
                cells = _cells(fit, entry_of(i, place), stated_deg, math.degrees(1), "f")
                yield f"{sensor.id:<{width}}  {angle:<9}  {cells}"


def _common_lines(network: Network, fit: NetworkFit) -> Iterator[str]:
    values, errors, speed_mps = fit.values, fit.errors, network.speed_mps
    if offset_m := values[unknowns.SHARED_OFFSET]:
        yield (
            f"Each delay_offset_s has a shared offset of {offset_m / speed_mps:+.4g} ± "
            f"{errors[unknowns.SHARED_OFFSET] / speed_mps:.2g} s ({offset_m:+.4g} m of path)."
        )
    for fault in fit.faults:
        if STRETCH in fault.entries:
            speeds_mps = speed_mps / (1 + np.cumsum(fault.amounts))
            mean_mps, error_mps = speed_mps / (1 + values[STRETCH]), speed_mps * errors[STRETCH]
            yield f"The propagation speed is {mean_mps:,.6g} ± {error_mps:.2g} m/s."
            if np.ptp(speeds_mps) > 6 * error_mps:
                yield (
                    f"That is its mean: it drifted between {speeds_mps.min():.5g} and "
                    f"{speeds_mps.max():.5g} m/s, which a live node follows."
                )
    if values[WIND].any():
        east, north = values[WIND] + network.config.node.wind_mps[:2]
        east_error, north_error = errors[WIND]
        yield (
            f"The wind is {east:.2f} ± {east_error:.2g} m/s towards the east, and "
            f"{north:.2f} ± {north_error:.2g} towards the north."
        )


def _place_lines(network: Network, fit: NetworkFit) -> Iterator[str]:
    yield "Each sensor was moved by these metres, with their standard errors:"
    moves_m, errors_m = (unknowns.blocks_of(own)[:, MOVE:] for own in (fit.values, fit.errors))
    for name, own_moves_m, own_errors_m in zip(network.ids, moves_m, errors_m, strict=True):
        cells = (
            f"{axis} not fixed" if math.isnan(error_m) else f"{axis} {move_m:+.4g} ± {error_m:.2g}"
            for axis, move_m, error_m in zip(
                ("east", "north", "up"), own_moves_m, own_errors_m, strict=True
            )
        )
        row = "  ".join(f"{cell:<26}" for cell in cells).rstrip()
        yield f"{name:<{max(map(len, network.ids))}}  {row}"
    if fit.is_afloat:
        yield _AFLOAT


def lines_of(network: Network, fit: NetworkFit, moves_sites: bool) -> list[str]:
    lines = [*_sensor_lines(network, fit), *_common_lines(network, fit)]
    if fit.needs_no_survey:
        lines.append(
            "That explains the misfit better than moved sites would, so they stay as they are."
        )
    elif moves_sites or network.position_sigmas_m.any():
        lines += _place_lines(network, fit)
    return lines


def _in_words(network: Network, explanations: list[list[Fault]]) -> str:
    knowledge = Knowledge(unknowns.blank_values(network), None, explanations)
    return next(calibration_problems(network, knowledge)).message


def warnings_of(network: Network, fit: NetworkFit, moves_sites: bool) -> Iterator[str]:
    if fit.unsettled:
        needs = " Truth, or targets in more directions, would settle it." * (len(fit.unsettled) > 1)
        if fit.unsettled[0][0].sort in (causes.SITE, causes.SITES):
            needs += " --positions fits the sites."
        yield f"{_in_words(network, fit.unsettled)} That is left as it was.{needs}"
    for place, key in (
        (PATH_OFFSET, "sigma_s"),
        *((k, f"{a}_sigma_deg") for k, a in ANGLES.items()),
    ):
        noisy = []
        for i, sensor in enumerate(network.config.sensors):
            stated = math.radians(getattr(sensor, key) or 0.0) if place else network.sigmas_m[i]
            noise = fit.noises.get(entry_of(i, place))
            noisy += [sensor.id] * bool(noise and (noise.sigma or 0.0) > _SUSPECT_NOISE * stated)
        if noisy:
            yield (
                f"The fitted {key} of {', '.join(noisy)} is over {_SUSPECT_NOISE:g} times the "
                "config's. A wrong place, blocked paths or wrong truth look like that."
            )
    stated_m = network.position_sigmas_m
    is_asked = stated_m > 0 if stated_m.any() else np.full(stated_m.shape, moves_sites)
    is_loose = (is_asked & np.isnan(unknowns.blocks_of(fit.errors)[:, MOVE:])).any(axis=1)
    if is_loose.any() and not fit.needs_no_survey:
        names = ", ".join(np.array(network.ids)[is_loose])
        yield (
            f"The data cannot fix the place of {names} on every axis, and those axes are left as they "
            f"were. It needs {'known points' if fit.has_truth else 'targets'} in more directions from "
            "each sensor."
        )
