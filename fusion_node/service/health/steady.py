"""Keep problems from flapping: each outlasts its last sign, and for longer if it has come back."""

from fusion_node.service.health.problems import Problem

_HOLD_S, _HOLD_AFTER_RETURN_S, _MEMORY_S = 15.0, 120.0, 900.0
# Silence ends with the first report, so these need no hold until they return.
_PROMPT = ("no_reports", "no_transmitter", "silent_sensor", "too_few_receivers", "unsynchronised")


class Steady:
    def __init__(self) -> None:
        # By code and sensor: the problem, when it was last seen, and its hold.
        self._seen: dict[tuple[str, str | None], tuple[Problem, float, float]] = {}

    def problems(self, found: list[Problem], now: float) -> list[Problem]:
        current: dict[tuple[str, str | None], list[Problem]] = {}
        for problem in found:
            key, hold_s = (
                (problem.code, problem.sensor),
                0.0 if problem.code in _PROMPT else _HOLD_S,
            )
            if key in self._seen:
                _, at, hold_s = self._seen[key]
                if now - at > hold_s + 2.5:
                    hold_s = max(_HOLD_AFTER_RETURN_S, 2 * (now - at))
            self._seen[key] = problem, now, hold_s
            current.setdefault(key, []).append(problem)
        # Noise is laid on the likeliest sensor, which more data can change.
        reassigned = {code for code, _ in current if code == "noisy_sensor"}
        for key, (problem, at, hold_s) in list(self._seen.items()):
            if now - at > hold_s + _MEMORY_S:
                del self._seen[key]
            elif key not in current and now - at <= hold_s and key[0] not in reassigned:
                current[key] = [problem]
        return [problem for problems in current.values() for problem in problems]
