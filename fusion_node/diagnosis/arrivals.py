"""What the arrivals of a tdoa network lack. Such arrivals may give no emission to judge them by."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence

from fusion_node.config.network import Network
from fusion_node.diagnosis.problems import Problem
from fusion_node.errors import printable
from fusion_node.fusion.sensors import SensorLog

_STEPS_US = {
    60_000_000: "minutes",
    1_000_000: "seconds",
    100_000: "tenths of a second",
    10_000: "hundredths of a second",
    1000: "milliseconds",
    100: "tenths of a millisecond",
    10: "hundredths of a millisecond",
    1: "microseconds",
}
# Times with one more digit all end in 0 by chance once in 10 to this power.
_FEWEST = 8
# A float of Unix time holds quarters of a microsecond, so that step takes more times to be as sure.
_FEWEST_OF_MICROSECONDS = 14
_SIGMAS = 3.0  # the deviation of the rounding must be this many times sigma_s
_TOLERANCE_US = 1e-3


def arrival_problems(network: Network, sensors: Sequence[SensorLog]) -> Iterator[Problem]:
    sensors = [sensor for sensor in sensors if network.shares_offset[sensor.index]]
    arrivals_us = {sensor.index: sensor.recent_us for sensor in sensors}
    unjoined = {sensor.index for sensor in sensors if 2 * sensor.joined < len(sensor.recent_us)}
    if problem := coarse_times(network, arrivals_us, unjoined):
        yield problem
    if _lacks_height(network, sensors):
        yield Problem(
            "no_height",
            "Three receivers place an emitter only with its height, which is neither known nor stated.",
        )


def coarse_times(
    network: Network, arrivals_us: Mapping[int, Collection[float]], unjoined: Collection[int] = ()
) -> Problem | None:
    """One sensor's times may be round because the others count from them. So it is named alone only
    if it is among the `unjoined`, whose arrivals fit no emission."""
    steps_us = {
        i: step_us
        for i, times_us in arrivals_us.items()
        if (step_us := _coarse_step_us(times_us, network.sigmas_s[i]))
    }
    if len(steps_us) < 2 and not any(i in unjoined for i in steps_us):
        return None
    names, step_us = [network.ids[i] for i in sorted(steps_us)], min(steps_us.values())
    step_m = 1e-6 * step_us * network.speed_mps
    return Problem(
        "coarse_times",
        f"The times of {printable(', '.join(names))} are whole {_STEPS_US[step_us]}, which is too coarse "
        f"for this array: the signal travels {step_m:,.6g} m in one, where sigma_s stands for "
        f"{min(network.sigmas_m[i] for i in steps_us):.3g} m and the array spans {network.span_m:,.0f} m.",
        names[0] if len(names) == 1 else None,
    )


def _coarse_step_us(times_us: Collection[float], sigma_s: float) -> int | None:
    """The greatest step of which all the times are multiples, if the noise does not cover it."""
    for step_us in _STEPS_US:
        if 1e-6 * step_us / math.sqrt(12) < _SIGMAS * sigma_s:
            break
        if all(abs(math.remainder(time_us, step_us)) < _TOLERANCE_US for time_us in times_us):
            fewest = _FEWEST if step_us > 1 else _FEWEST_OF_MICROSECONDS
            return step_us if len(set(times_us)) >= fewest else None
    return None


def _lacks_height(network: Network, sensors: Sequence[SensorLog]) -> bool:
    if len(sensors) != 3 or network.world.is_level or network.has_angles:
        return False
    return all(len(sensor.recent_us) >= _FEWEST and not sensor.states_heights for sensor in sensors)
