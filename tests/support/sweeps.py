"""Share a test's cases between `make test`, which runs a few, and `make sweep`, which runs the rest."""

from fnmatch import fnmatchcase

import pytest
from hypothesis import given, settings


def mark_swept_cases(cases):
    """Apply `@pytest.mark.sweep_except(PATTERN, ...)` to all the cases of one test. Those whose id
    matches a pattern stay quick."""
    if not (marker := cases[0].get_closest_marker("sweep_except")):
        return
    quick = set()
    for pattern in marker.args:
        matching = {case for case in cases if fnmatchcase(case.callspec.id, pattern)}
        # A case that is renamed must not leave `make test` unnoticed.
        assert matching, f"{cases[0].originalname} has no case {pattern!r}"
        quick |= matching
    for case in set(cases) - quick:
        case.add_marker(pytest.mark.sweep)


def quick_and_swept(name, quick, swept):
    """Run a test twice, with a small value of the argument `name` and, in the sweep, a large one."""
    return pytest.mark.parametrize(name, [quick, pytest.param(swept, marks=pytest.mark.sweep)])


def given_examples(*strategies, quick, swept):
    """Hypothesis's `given`, with one number of examples for `make test` and one for `make sweep`."""

    def decorate(check):
        @quick_and_swept("examples", quick, swept)
        def test(examples):
            settings(max_examples=examples)(given(*strategies)(check))()

        return test

    return decorate
