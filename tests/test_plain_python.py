"""Under NUMBA_DISABLE_JIT the kernels run as plain Python, and give what the compiled ones do."""

import json
import os

import numpy as np
import pytest

from tests.support.commands import run
from tests.support.scenes import ROOT
from tests.support.short_runs import run_example

# An example, its seconds, and how many of its targets to keep.
CASES = {
    "radar": ("paper", 0.2),
    "tdoa": ("aircraft", 1.5),
    "passive": ("passive", 2, 2),
    "passive-in-clutter": ("passive", 1.5),
    "radar-in-clutter": ("traffic", 0.3),
    "anchors": ("anchors", 1),
    "sound": ("sound", 5),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.sweep_except("radar", "tdoa", "passive")
def test_a_plain_run_agrees_with_a_compiled_one(case):
    options = {"cwd": ROOT, "env": os.environ | {"NUMBA_DISABLE_JIT": "1"}}
    done = run("python", "-m", "tests.support.short_runs", *CASES[case], **options)
    plain, compiled = json.loads(done.stdout), json.loads(json.dumps(run_example(*CASES[case])))
    assert plain.pop("is_plain")
    if compiled.pop("is_plain"):
        pytest.skip("the tests themselves run as plain Python")
    assert len(compiled["tracks_m"]) > 2
    for name in ("fixes_m", "tracks_m"):
        np.testing.assert_allclose(plain.pop(name), compiled.pop(name), rtol=0, atol=1e-6)
    assert plain == compiled
