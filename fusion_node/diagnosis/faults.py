"""The problems that the watch for noise has found, in words."""

from collections.abc import Iterator, Mapping

from fusion_node.calibration.noise import NoiseWatch
from fusion_node.config.network import Network
from fusion_node.diagnosis.problems import Problem


def sensor_faults(network: Network, watch: NoiseWatch) -> Iterator[Problem]:
    ids = network.ids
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
