"""Keep problems from flapping: each outlasts its last sign, and for longer if it has come back."""

import math
from collections.abc import Sequence

from fusion_node.diagnosis.problems import CALIBRATED, Problem

_HOLD_S, _HOLD_AFTER_RETURN_S, _MEMORY_S = 8.0, 18.0, 900.0
# A silence, and what follows from one, ends with the first report. `intermittent` names its returns.
_PROMPT = (
    *("no_reports", "no_transmitter", "silent_sensor", "intermittent"),
    *("too_few_receivers", "unsynchronised", "fewer_results"),
)
# Once a cause is found, these symptoms of it need not run out their holds.
_SYMPTOMS = {"wrong_clock": (*CALIBRATED, "noisy_sensor"), "noisy_sensor": ("noisy_sensor",)}


class Steady:
    def __init__(self) -> None:
        # By code and sensor: the problem, when it was last seen, and its hold.
        self._seen: dict[tuple[str, str | None], tuple[Problem, float, float]] = {}

    def problems(self, found: list[Problem], now: float) -> list[Problem]:
        current = {(problem.code, problem.sensor) for problem in found}
        explained = {code for problem in found for code in _SYMPTOMS.get(problem.code, ())}
        for problem in found:
            if problem.code in _PROMPT:
                continue
            key = problem.code, problem.sensor
            _, at, hold_s = self._seen.get(key, (problem, now, _HOLD_S))
            self._seen[key] = problem, now, _HOLD_AFTER_RETURN_S if now - at > hold_s else hold_s
        held = []
        for key, (problem, at, hold_s) in list(self._seen.items()):
            if now - at > _MEMORY_S:
                del self._seen[key]
            elif key not in current and now - at <= hold_s and problem.code not in explained:
                held.append(problem)
        return found + held


def have_stopped(times: Sequence[float], now: float) -> bool:
    """Whether signs that came at these times, in order, would pause for so long once in a million."""
    if len(times) < 2:
        return False
    return (now - times[-1]) * (len(times) - 1) > math.log(1e6) * max(times[-1] - times[0], 1.0)
