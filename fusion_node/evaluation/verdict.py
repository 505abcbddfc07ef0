"""A trial in words and tables, for the terminal and for the report."""

import math
from collections.abc import Iterator

from fusion_node.errors import printable
from fusion_node.evaluation.accuracy import Compared
from fusion_node.evaluation.alignment import cause_of_offset
from fusion_node.evaluation.sensors import Residuals
from fusion_node.evaluation.trial import Aligned, Trial
from fusion_node.offline.span import time_in_words

Table = list[list[str]]  # its first row has the headings

# Of a path, an azimuth and an elevation: the noun, the unit, and the factor to that.
QUANTITIES = (
    ("path", " m", 1.0),
    ("azimuth", "°", math.degrees(1)),
    ("elevation", "°", math.degrees(1)),
)
# Stated errors pass as honest within this factor, and a bias as none within half a deviation.
_HONEST_FACTOR, _BIAS_SIGMAS, _BIAS_STANDARD_ERRORS = math.sqrt(2), 0.5, 4.0
_OTHERS_LISTED = 20


def number(value: float, unit: str = "", sign: str = "") -> str:
    """To three digits, and never with an exponent for a large one."""
    if not math.isfinite(value):
        return "–"
    return (f"{value:{sign},.0f}" if abs(value) >= 100 else f"{value:{sign}.3g}") + unit


def percent(share: float) -> str:
    return f"{share:.1%}" if math.isfinite(share) else "–"


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def _accuracy(trial: Trial, compared: Compared) -> str:
    level = number(compared.horizontal_rmse_m, " m")
    if trial.nees_axes == 2:
        return f"a horizontal RMSE of {level}"
    return f"an RMSE of {number(compared.rmse_m, ' m')}, or {level} horizontally"


def _honesty(trial: Trial, compared: Compared) -> str:
    nees, axes = compared.nees(trial.nees_axes), trial.nees_axes
    factor, figure = (
        math.sqrt(nees / axes),
        f"the mean NEES is {number(nees)}, where {axes} is honest",
    )
    if factor > _HONEST_FACTOR:
        return f"The errors are {number(factor)} times as large as stated: {figure}."
    if factor * _HONEST_FACTOR < 1:
        return f"The errors are smaller than stated: {figure}."
    return f"The stated errors hold: {figure}."


def verdict_of(trial: Trial) -> list[str]:
    """A few sentences that say how the trial went."""
    scored, tracks, truths = trial.tracks.figures, trial.tracks.compared, trial.aligned.truths
    whom = "the target" if len(truths) == 1 else f"the {len(truths)} targets"
    if len(tracks.targets):
        noun = "smoothed tracks" if trial.results.is_smoothed else "tracks"
        lines = [
            f"The {noun} held {whom} {percent(scored.held_share)} of the "
            f"time, with {_accuracy(trial, tracks)}.",
            _honesty(trial, tracks),
        ]
    elif len(trial.fixes.targets):
        lines = [
            f"No track followed {whom}. The fixes have {_accuracy(trial, trial.fixes)}.",
            _honesty(trial, trial.fixes),
        ]
    else:
        lines = [f"Neither a track nor a fix came within {number(trial.cutoff_m, ' m')} of {whom}."]
    if others := trial.tracks.others:
        fate = (
            "Every target has truth, so such tracks count as false."
            if trial.is_complete
            else "Such tracks may be of other targets, and do not count as false."
        )
        lines.append(f"{counted(len(others), 'track')} stayed far from all truth. {fate}")
    return lines


def clock_findings(aligned: Aligned) -> Iterator[str]:
    _, offset_s, found, is_searched = aligned
    if found is None:
        return
    whole_s = offset_s + found.seconds * (not is_searched)
    size = (
        f"{abs(whole_s):.3f} ± {found.error_s:.1g} s "
        f"{'ahead of' if whole_s > -5e-4 else 'behind'} the data's"
    )
    cause = cause_of_offset(whole_s, 1.0).partition(", so try")[0]
    if is_searched:
        yield f"The log's clock is {size}, which is allowed for{f'; {cause}' * bool(cause)}."
    else:
        yield (
            f"The log's clock seems to be {size}, which is not allowed "
            f"for{f'; {cause}' * bool(cause)}. Try --truth-offset auto."
        )


def _of_sensor(name: str, column: int, own: Residuals) -> Iterator[str]:
    noun, unit, factor = QUANTITIES[column]
    if abs(own.bias) > max(_BIAS_SIGMAS * own.stated_sigma, _BIAS_STANDARD_ERRORS * own.bias_error):
        yield f"The {noun}s of {name} have a bias of {number(factor * own.bias, unit, '+')}."
    if own.noise > _HONEST_FACTOR * own.stated_sigma:
        yield f"The {noun}s of {name} are {number(own.noise / own.stated_sigma)} times as noisy as stated."


def height_findings(trial: Trial) -> Iterator[str]:
    if trial.rise_m is not None:
        yield (
            f"The heights are {number(abs(trial.rise_m), ' m')} {'above' if trial.rise_m > 0 else 'below'} "
            "the truth throughout. The log's heights likely have another datum, such as sea level, the "
            "ellipsoid or the take-off point, or are in feet; see node.geoid_height_m. All but the "
            "horizontal figures include this, the sensors' biases too."
        )
    if not trial.has_heights:
        yield (
            "The truth has no heights, so only horizontal errors are given. The sensors are judged at the "
            "heights that the node found, which hides a part of their biases."
        )


def findings_of(trial: Trial) -> Iterator[str]:
    """What a reader must know to trust the figures, and what is worth mending."""
    yield from clock_findings(trial.aligned)
    yield from height_findings(trial)
    if trial.aligned.found and not trial.aligned.is_searched:
        return  # A wrong clock spoils every sensor's residuals.
    for name, scores in zip(trial.results.network.ids, trial.sensors, strict=True):
        if scores.looks and not any(scores.residuals):
            yield f"No detections of {name} could be told to be of the truth."
        for column, own in enumerate(scores.residuals):
            yield from _of_sensor(name, column, own) if own else ()


def accuracy_table(trial: Trial) -> Table:
    rows = [["", "count", "RMSE", "horizontal RMSE", f"NEES ({trial.nees_axes} is honest)"]]
    for name, own in (("fixes", trial.fixes), ("track updates", trial.tracks.compared)):
        rmse = number(own.rmse_m if trial.has_heights else math.nan, " m")
        rows.append(
            [
                name,
                f"{len(own.targets):,}",
                rmse,
                number(own.horizontal_rmse_m, " m"),
                number(own.nees(trial.nees_axes)),
            ]
        )
    return rows


def holding_table(trial: Trial) -> Table:
    own = trial.tracks.figures
    shares = map(percent, (own.held_share, own.false_share))
    lengths = (number(value_m, " m") for value_m in (own.held_rmse_m, own.gospa_m, trial.cutoff_m))
    return [
        [
            "held",
            "false",
            "switches",
            f"{'horizontal ' * (trial.matching_axes == 2)}RMSE while held",
            "GOSPA",
            "cutoff",
        ],
        [*shares, str(own.swaps + own.breaks), *lengths],
    ]


def sensor_table(trial: Trial) -> Table:
    rows = [["sensor", "measures", "bias", "noise", "stated noise", "detected", "looks"]]
    for name, scores in zip(trial.results.network.ids, trial.sensors, strict=True):
        measured = [
            [
                noun,
                number(factor * own.bias, unit, "+"),
                number(factor * own.noise, unit),
                number(factor * own.stated_sigma, unit),
            ]
            for (noun, unit, factor), own in zip(QUANTITIES, scores.residuals, strict=True)
            if own
        ]
        first, *rest = measured or [["–"] * 4]
        rows.append([name, *first, percent(scores.detection_probability), f"{scores.looks:,}"])
        rows += (["", *cells, "", ""] for cells in rest)
    return rows


def others_table(trial: Trial) -> Table:
    """The longest of the tracks that are far from all truth."""
    others = sorted(trial.tracks.others, key=lambda own: own.from_s - own.to_s)
    rows = [["track far from all truth", "name", "from", "lasted", "from the nearest target"]]
    for own in others[:_OTHERS_LISTED]:
        lasted = number(own.to_s - own.from_s, " s")
        rows.append(
            [
                str(own.track),
                printable(own.emitter or "", 40),
                time_in_words(own.from_s),
                lasted,
                number(own.nearest_m, " m"),
            ]
        )
    if len(others) > _OTHERS_LISTED:
        rows.append([f"and {len(others) - _OTHERS_LISTED:,} more", "", "", "", ""])
    return rows if others else []


def as_text(trial: Trial) -> str:
    parts = ["\n".join(verdict_of(trial)), "\n".join(findings_of(trial))]
    for table in (
        accuracy_table(trial),
        holding_table(trial),
        sensor_table(trial),
        others_table(trial),
    ):
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        parts.append(
            "\n".join(
                "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
                for row in table
            )
        )
    return "\n\n".join(filter(None, parts))
