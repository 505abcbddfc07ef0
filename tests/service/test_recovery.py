"""Whatever has gone wrong, the node is as good as ever soon after it ends, and has said so meanwhile."""

import numpy as np
import pytest

from tests.support.recovery import WINDOW_S, trial

# A problem takes a few seconds to appear.
_NAMED_WITHIN_S = 5
_MISSES = {
    80: "for 11 s all paths are 2 km too long, which gives too few fixes to name a cause",
    102: "four microphones are off for 25 s, and a minute later one site is still blamed",
}


def _case(seed):
    miss = pytest.mark.xfail(
        seed in _MISSES, reason=_MISSES.get(seed, ""), strict=True, raises=AssertionError
    )
    return pytest.param(seed, marks=miss)


def shortfalls(outcome):
    spell, recovered_s, faulty, control = outcome
    for name in ("fixes", "held"):
        own, usual = getattr(faulty, name), getattr(control, name)
        if not own[recovered_s:].sum() >= 0.95 * usual[recovered_s:].sum() > 0:
            yield f"{name}: {own[recovered_s:].sum()} of {usual[recovered_s:].sum()}"
        own, usual = (np.convolve(each, np.ones(WINDOW_S), "valid") for each in (own, usual))
        for start in np.flatnonzero((own <= usual / 2) & (usual > 0))[:1]:
            if not any(faulty.problems[int(spell.start_s) : start + WINDOW_S + _NAMED_WITHIN_S]):
                yield f"{name} halved from {start} s, and no problem"
    # Entry k is the status at k + 1 seconds.
    own, usual = (set().union(*run.problems[recovered_s - 1 :]) for run in (faulty, control))
    if own - usual:
        yield f"still standing: {sorted(own - usual, key=str)}"


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.sweep_except("0", "1", "2")  # an active radar, a passive one, and emitters
@pytest.mark.parametrize("seed", [*map(_case, range(200))])
def test_the_node_recovers_from_a_spell_of_faults(seed, tmp_path):
    outcome = trial(seed, tmp_path)
    assert list(shortfalls(outcome)) == [], outcome.spell.names
