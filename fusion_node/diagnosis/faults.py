"""The problems that the sensor watch has found, in words."""

from collections.abc import Iterator, Mapping

from fusion_node.calibration.sensors import SensorWatch
from fusion_node.config.network import Network
from fusion_node.diagnosis.problems import Problem


def sensor_faults(network: Network, watch: SensorWatch) -> Iterator[Problem]:
    ids = network.ids

    def seconds(path_m: float) -> str:
        return f"{path_m / network.speed_mps:+.3g} s"

    def lasting(path_m: float) -> str:
        return f"a lasting bias of {seconds(path_m)} ({path_m:+,.4g} m of path)"

    known = watch.settled_m | dict(watch.suspects if len(watch.suspects) == 1 else ())
    for i, path_m in known.items():
        # These are all corrected at once, however slight a bias.
        if watch.joint and abs(path_m) < network.sigmas_m[i] / 2:
            continue
        message = f"The delays of {ids[i]} have {lasting(path_m)}; add that to its delay_offset_s."
        yield Problem(
            "bias",
            message + (" Until then the node corrects it." if i in watch.corrections_m else ""),
            ids[i],
        )
    if len(watch.suspects) > 1:
        (i, path_m), *others = watch.suspects
        rivals = " or ".join(f"{seconds(size)} in {ids[k]}" for k, size in others)
        message = (
            f"The delays of {ids[i]} may have {lasting(path_m)}, but {rivals} would look the same."
        )
        yield Problem(
            "bias",
            message + (" The covariances cover each." if watch.corrects_suspects else ""),
            ids[i],
        )
    if watch.noisy:
        (i, factor), *rest = watch.noisy
        message = (
            f"The delays of {ids[i]} are about {factor:.2g} times as noisy as its sigma_s says."
        )
        if rest:
            message += (
                f" Noise in {' or '.join(ids[k] for k, _ in rest[:5])} would look much the same."
            )
        yield Problem("noisy_sensor", message, ids[i])
    for i in sorted(watch.deaf):
        yield deaf_sensor(ids[i])


def deaf_sensor(name: str) -> Problem:
    return Problem("deaf_sensor", f"{name} reports, but does not hear what the others do.", name)


def limits_reached(counts: Mapping[str, int]) -> Iterator[Problem]:
    if count := counts["tracks_refused"]:
        yield Problem("too_many_tracks", f"{count} estimates found no room to start a track.")
    if count := counts["dwells_cut_down"]:
        yield Problem("too_costly", f"{count} dwells had too many echoes to solve in full.")
