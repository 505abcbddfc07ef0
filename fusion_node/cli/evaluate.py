"""`fusion-node evaluate`: solve an input, and score the results against GPS logs."""

import argparse
import json
from functools import partial

from fusion_node.cli.common import note
from fusion_node.cli.inputs import note_problems, open_files, with_progress
from fusion_node.cli.outputs import check_outputs
from fusion_node.cli.truth import offset_s_of, truths_of
from fusion_node.errors import InputError


def run(arguments: argparse.Namespace) -> None:
    offset_s, opened = offset_s_of(arguments), open_files(arguments, has_tracks=True)
    check_outputs(
        {"--report": arguments.report}, [*opened.paths, *arguments.truth, opened.network.path]
    )
    truths = truths_of(arguments, opened.network)

    from fusion_node.evaluation.figures import figures_of
    from fusion_node.evaluation.report import report_of
    from fusion_node.evaluation.results import results_of
    from fusion_node.evaluation.trial import judge
    from fusion_node.evaluation.verdict import as_text

    results = results_of(opened, note, arguments.smooth, partial(with_progress, opened=opened))
    trial = judge(results, truths, offset_s, arguments.cutoff_m, arguments.truth_complete)
    for line in results.account:
        note(line)
    note_problems(results.problems)
    print(json.dumps(figures_of(trial), indent=2) if arguments.json else as_text(trial))
    if path := arguments.report:
        inputs = ", ".join(own.name for own in arguments.files[:5]) + ", …" * bool(
            arguments.files[5:]
        )
        try:
            path.write_text(report_of(trial, inputs), encoding="utf-8")
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror}") from None
