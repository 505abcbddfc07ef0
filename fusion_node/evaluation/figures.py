"""A trial's figures as plain data, for JSON. A figure that cannot be had is None."""

import math
from typing import Any

from fusion_node.evaluation.accuracy import Compared
from fusion_node.evaluation.sensors import SensorScores
from fusion_node.evaluation.trial import Trial
from fusion_node.evaluation.verdict import findings_of


def _finite(figures: Any) -> Any:
    if isinstance(figures, dict):
        return {key: _finite(value) for key, value in figures.items()}
    if isinstance(figures, list):
        return list(map(_finite, figures))
    return None if isinstance(figures, float) and not math.isfinite(figures) else figures


def _accuracy(trial: Trial, compared: Compared) -> dict[str, Any]:
    return {
        "count": len(compared.targets),
        "rmse_m": compared.rmse_m if trial.has_heights else None,
        "horizontal_rmse_m": compared.horizontal_rmse_m,
        "nees": compared.nees(trial.nees_axes),
    }


def _of_sensor(scores: SensorScores, speed_mps: float) -> dict[str, Any]:
    path, azimuth, elevation = scores.residuals
    figures: dict[str, Any] = {}
    for prefix, unit, factor, own in (
        ("", "m", 1.0, path),
        ("", "s", 1 / speed_mps, path),
        ("azimuth_", "deg", math.degrees(1), azimuth),
        ("elevation_", "deg", math.degrees(1), elevation),
    ):
        if own or not prefix:
            figures[f"{prefix}bias_{unit}"] = own and factor * own.bias
            figures[f"{prefix}noise_{unit}"] = own and factor * own.noise
    return figures | {"detection_probability": scores.detection_probability, "looks": scores.looks}


def figures_of(trial: Trial) -> dict[str, Any]:
    network, aligned, scored = trial.results.network, trial.aligned, trial.tracks.figures
    figures = {
        "truth_offset_s": aligned.offset_s,
        "truth_offset_error_s": aligned.found.error_s
        if aligned.is_searched and aligned.found
        else None,
        "height_difference_m": trial.rise_m,
        "targets": [own.name for own in aligned.truths],
        "cutoff_m": trial.cutoff_m,
        "nees_dimensions": trial.nees_axes,
        "fixes": _accuracy(trial, trial.fixes)
        | {"others": len(trial.results.fixes.times_s) - len(trial.fixes.targets)},
        "tracks": _accuracy(trial, trial.tracks.compared)
        | {
            "held": scored.held_share,
            "false": scored.false_share,
            "switches": scored.swaps + scored.breaks,
            "gospa_m": scored.gospa_m,
            "held_rmse_m": scored.held_rmse_m,
            "smoothed": trial.results.is_smoothed,
            "others": [own._asdict() for own in trial.tracks.others],
        },
        "sensors": {
            name: _of_sensor(own, network.speed_mps)
            for name, own in zip(network.ids, trial.sensors, strict=True)
        },
        "findings": list(findings_of(trial)),
        "problems": [own._asdict() for own in trial.results.problems],
    }
    return dict(_finite(figures))
