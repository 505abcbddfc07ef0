"""The way into the solver for the kinds whose every target has sensors of its own."""

from fusion_node.numerics.arrays import Floats, Integers, Records
from fusion_node.numerics.jit import entry
from fusion_node.solver.options import SOLVED
from fusion_node.solver.pairs import solve_pairs
from fusion_node.solver.posterior.choice import Scratch
from fusion_node.solver.results import write_failure
from fusion_node.solver.rows import OUTCOME, PAIR_COLUMNS
from fusion_node.solver.solve import Policy
from fusion_node.solver.tdoa import solve_emission


@entry
def solve_batch(
    arrivals: Floats,
    ends: Integers,
    hints: Floats,
    results: Floats,
    details: Floats,
    blank: Records,
    scene: Records,
    paths: Records,
    modes: Records,
    faults: Records,
    cells: Records,
    nodes: Records,
    choices: tuple[int, int, int],
) -> None:
    """Target k owns the rows of `arrivals` and `details` up to ends[k], and one each of `results` and
    `hints`. An emission's hint is its stated height or NaN, and that height's sigma; a passive
    radar's is where to start. The arrays after `blank` are scratch space.
    """
    policy, start = Policy(choices[0] > 0, choices[1], choices[2] > 0), 0
    scratch = Scratch(modes, faults, cells, nodes)
    for k in range(len(ends)):
        scene[0] = blank[0]
        own, hint = slice(start, ends[k]), hints[k]
        if arrivals.shape[1] == PAIR_COLUMNS:
            outcome = solve_pairs(
                results[k], details[own], arrivals[own], hint, scene[0], paths, scratch, policy
            )
        else:
            outcome = solve_emission(
                results[k],
                details[own],
                arrivals[own],
                (hint[0], hint[1]),
                scene[0],
                paths,
                scratch,
                policy,
            )
        if outcome != SOLVED:
            write_failure(results[k])
        results[k, OUTCOME], start = outcome, ends[k]
