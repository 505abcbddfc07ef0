"""Kill a node 50 times at random, and see what its tracks' numbers do."""

import tempfile
from pathlib import Path

from tests.support.restarts import killed_at_random


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        outcome = killed_at_random(Path(folder), kills=50, seed=1)
    print(
        f"the state loaded {outcome.loaded} times of 50; {outcome.kept} of {outcome.tracked} aircraft kept "
        f"their numbers; {outcome.reused} numbers went to a second aircraft"
    )
