"""The best set of tracks against exhaustive search, and the windows whose scores it adds up."""

import math
from itertools import product

import numpy as np
import pytest

from fusion_node.association.selection import Selection, margin_of, select
from fusion_node.association.windows import Window, add_echo, add_looks, has_echo, overlap


def selected(scores, overlaps):
    selection, count = Selection.new(count=len(scores)), len(scores)
    selection.scores[:count], selection.overlaps[:count, :count] = scores, overlaps
    select(selection)
    return selection


def window_of(serials, gain=10.0):
    window = Window.new()
    for serial in serials:
        add_echo(window, serial, gain)
    return window


def test_two_ghosts_give_way_to_the_two_targets_that_they_mix():
    windows = [window_of(echoes) for echoes in ((1, 2, 6), (4, 5, 3), (1, 2, 3), (4, 5, 6))]
    overlaps = [[overlap(a, b) * (a is not b) for a in windows] for b in windows]
    selection = selected([29.0, 20.0, 27.0, 28.0], overlaps)
    assert selection.best.members[:4].tolist() == [0, 0, 1, 1]


def test_the_local_search_nearly_always_finds_what_exhaustive_search_does():
    rng, count, gaps = np.random.default_rng(0), 10, []
    sets = np.array(list(product((0, 1), repeat=count)))
    for _ in range(100):
        echoes = rng.integers(0, 4, (count, 3))
        overlaps = 10.0 * (echoes[:, None] == echoes).sum(axis=2) * (1 - np.eye(count))
        scores = rng.uniform(5, 30, count)
        values = sets @ scores - 0.5 * np.einsum("si,ij,sj->s", sets, overlaps, sets)
        selection = selected(scores, overlaps)
        own = selection.best.members[:count]
        assert selection.best.value == pytest.approx(values[(sets == own).all(axis=1)][0])
        assert all((margin_of(selection, k) >= 0) == own[k] for k in range(count))
        gaps.append(values.max() - selection.best.value)
    assert np.mean(np.less(gaps, 1e-9)) >= 0.95


def test_a_window_forgets_its_older_looks_and_echoes():
    window = window_of(range(1, 101), 1.0)
    assert has_echo(window, 100) and has_echo(window, 37) and not has_echo(window, 36)
    add_looks(window, 0.0, 64.0)
    add_looks(window, 8.0, 0.0)
    assert window.score == pytest.approx(64 / math.e)
    assert overlap(window, window_of([1, 99, 100, 200])) == pytest.approx(2 / math.e)
