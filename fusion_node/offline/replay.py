"""Run recorded messages through the node's own stages, on the clock of their arrival."""

from collections.abc import Iterable, Iterator
from itertools import islice

from fusion_node.fusion.intake import Intake
from fusion_node.offline.account import fates_of_echoes
from fusion_node.offline.run import BATCH, Run
from fusion_node.offline.tables.solving import Found, Outcome, count_lost_arrivals
from fusion_node.wire.recording import Message


def solve_messages(run: Run, messages: Iterable[Message]) -> Iterator[Outcome]:
    """The outcome of each dwell that gives an estimate. Nothing is shed."""
    run.intake = intake = Intake(run.network, run.counters)
    join, now, previous_us = intake.join, 0.0, None

    def solve_waiting() -> Iterator[Outcome]:
        dwells = join.backlog.take(-1.0, 1 << 60)
        estimates = iter([each.estimate for each in run.solve(dwells)])
        for dwell in dwells:
            own = list(islice(estimates, dwell.estimates))
            run.fates.update(fates_of_echoes(dwell, own))
            if own:
                yield Outcome(own[0].time_us, list(map(Found, own)))

    for arrival_us, frames in messages:
        now += max(arrival_us - (previous_us or arrival_us), 0) / 1e6  # that clock can step back
        previous_us = arrival_us
        join.expire(now)
        intake.take_all([frames], now)
        if len(join.backlog.dwells) >= BATCH:
            yield from solve_waiting()
    join.close_all(now)
    yield from solve_waiting()
    run.finish()
    count_lost_arrivals(run)
