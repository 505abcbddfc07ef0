"""The faults that calibration has found, in words."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fusion_node.calibration import causes
from fusion_node.calibration.knowledge import Fault, Knowledge
from fusion_node.calibration.unknowns import AZIMUTH_OFFSET, PATH_OFFSET, sensor_and_place
from fusion_node.config.network import Network
from fusion_node.diagnosis.problems import Problem

# Where every sensor has an offset fitted, one is named if it is so many standard errors from zero.
_PLAIN_SIGMAS = 2.0
_FOOT_M, _UNIT_TOLERANCE = 0.3048, 0.05
_SITES_NAMED = 5


class _Words(NamedTuple):
    code: str
    sensor: str | None
    subject: str
    state: str  # what the subject has
    brief: str  # the same as one of several that would look alike
    mend: str


def _of_offset(network: Network, entry: int, amount: float) -> _Words:
    i, place = sensor_and_place(entry)
    name = network.ids[i]
    if place == PATH_OFFSET:
        seconds = f"{amount / network.speed_mps:+.3g} s"
        state = f"a lasting bias of {seconds} ({amount:+,.4g} m of path)"
        mend = "add that to its delay_offset_s"
        return _Words("bias", name, f"The delays of {name}", state, f"{seconds} in {name}", mend)
    angle, degrees = (
        "azimuth" if place == AZIMUTH_OFFSET else "elevation",
        f"{math.degrees(amount):+.3g}°",
    )
    subject, mend = f"The {angle}s of {name}", f"add that to its {angle}_offset_deg"
    brief = f"{degrees} in the {angle}s of {name}"
    return _Words("bias", name, subject, f"a lasting bias of {degrees}", brief, mend)


def _of_speed(network: Network, fault: Fault) -> _Words:
    factor = 1 / (1 + fault.amounts[0])
    speed_mps = factor * network.speed_mps
    speed = f"a propagation speed of {speed_mps:,.{int(network.is_sound)}f} m/s"
    if fault.can_be_corrected:
        state, mend = (
            f"{speed}, and not {network.speed_mps:,.6g}",
            "set propagation_speed_mps to that",
        )
        return _Words("propagation_speed", None, "The signals", state, speed, mend)
    scale = f"a scale {factor:.4g} times the true one"
    is_feet = abs(factor * _FOOT_M - 1) < _UNIT_TOLERANCE
    state = f"{scale}{', as if in feet' * is_feet} ({speed} would look the same)"
    mend = f"multiply them by {1 / factor:.4g}, or correct propagation_speed_mps"
    return _Words("survey", None, "The sites' coordinates", state, scale, mend)


def _of_sites(network: Network, fault: Fault) -> _Words:
    squares = np.bincount(
        [sensor_and_place(entry)[0] for entry in fault.entries], np.square(fault.amounts)
    )
    worst = [i for i in np.argsort(-squares)[:_SITES_NAMED].tolist() if squares[i]]
    errors = ", ".join(f"{math.sqrt(squares[i]):.2g} m at {network.ids[i]}" for i in worst)
    sensor = network.ids[worst[0]] if fault.sort == causes.SITE and worst else None
    state, mend = f"errors of about {errors}", "survey them again"
    return _Words("survey", sensor, "The sites", state, f"survey errors of {errors}", mend)


def _words_for(network: Network, fault: Fault) -> Iterator[_Words]:
    if fault.sort in (causes.BIAS, causes.BIASES):
        for entry, amount, error in zip(*fault[1:], strict=True):
            if fault.sort == causes.BIAS or abs(amount) > _PLAIN_SIGMAS * error:
                yield _of_offset(network, entry, amount)
    elif fault.sort == causes.SHARED:
        path_m = fault.amounts[0]
        size = f"a shared offset of {path_m / network.speed_mps:+.3g} s"
        state = f"{size} ({path_m:+,.4g} m of path, or {path_m / 2:+,.4g} m of range)"
        mend = "add that to each delay_offset_s"
        yield _Words("shared_offset", None, "The delays of all sensors", state, size, mend)
    elif fault.sort == causes.SPEED:
        yield _of_speed(network, fault)
    elif fault.sort == causes.WINDY:
        east, north = np.add(fault.amounts, network.config.node.wind_mps[:2])
        wind = f"a wind of ({east:.1f}, {north:.1f}) m/s towards the east and the north"
        yield _Words(
            "wind",
            None,
            "The signals",
            wind,
            wind,
            f"set wind_mps to [{east:.1f}, {north:.1f}, 0.0]",
        )
    else:
        yield _of_sites(network, fault)


def _all_words(network: Network, faults: Sequence[Fault]) -> list[_Words]:
    words = [each for fault in faults for each in _words_for(network, fault)]
    if not words:  # The offsets show together, though none does alone.
        entry, amount, _ = max(zip(*faults[0][1:], strict=True), key=lambda e: abs(e[1] / e[2]))
        return [_of_offset(network, entry, amount)]
    return words


def calibration_problems(network: Network, knowledge: Knowledge) -> Iterator[Problem]:
    if not knowledge.explanations:
        return
    first, *others = (_all_words(network, own) for own in knowledge.explanations)
    is_corrected = knowledge.values.any()
    problems: dict[tuple[str, str | None], list[str]] = {}
    for words in first:
        name = words.code, words.subject
        # What every explanation has is sure, whatever else they differ in.
        rivals = [own for own in others if name not in [(w.code, w.subject) for w in own]]
        if rivals:
            briefs = " or ".join(" with ".join(w.brief for w in own[:3]) for own in rivals)
            text = f"{words.subject} may have {words.state}, but {briefs} would look the same."
        else:
            text = f"{words.subject} have {words.state}; {words.mend}."
        problems.setdefault((words.code, words.sensor), []).append(text)
    ending = " Until then the node corrects it." * bool(is_corrected)
    if others:
        ending = " The covariances cover each." * bool(knowledge.doubt)
    for (code, sensor), texts in problems.items():
        yield Problem(code, " ".join(texts) + ending, sensor)
    # Each other sort of cause that would look the same is raised too, so that its mend is given.
    codes = {words.code for words in first}
    for words in (words for own in others for words in own):
        if words.code not in codes:
            codes.add(words.code)
            message = (
                f"{words.subject} may have {words.state}, but {first[0].brief} would look the same."
            )
            yield Problem(words.code, message, words.sensor)


def suspects_of(knowledge: Knowledge) -> list[int]:
    """The sensors of which one bias alone would explain the samples."""
    return [
        sensor_and_place(own[0].entries[0])[0]
        for own in knowledge.explanations
        if len(own) == 1 and own[0].sort == causes.BIAS
    ]


def has_wrong_scale(knowledge: Knowledge) -> bool:
    faults = [fault for own in knowledge.explanations[:1] for fault in own]
    return any(fault.sort == causes.SPEED and not fault.can_be_corrected for fault in faults)
