"""`fusion-node solve`: a table of delays or a recording in; positions, tracks and an account out."""

import argparse
import contextlib

from fusion_node.cli.common import note
from fusion_node.cli.inputs import note_problems, open_files, with_progress
from fusion_node.cli.outputs import check_map, check_outputs, open_writer
from fusion_node.errors import InputError


def run(arguments: argparse.Namespace) -> int:
    if arguments.smooth and not arguments.tracks:
        raise InputError("--smooth smooths the tracks; name a file for them with --tracks")
    opened = open_files(arguments, has_tracks=bool(arguments.tracks))
    network, outputs = opened.network, {"--output": arguments.output, "--tracks": arguments.tracks}
    check_outputs(outputs, [*opened.paths, network.path])
    for flag, path in outputs.items():
        check_map(flag, path, network)

    from fusion_node.offline.job import Job

    rows, kept = opened.estimate_rows()
    with contextlib.ExitStack() as cleanup:
        estimates = open_writer(arguments.output, network, kept, rows, cleanup)
        tracks = arguments.tracks and open_writer(arguments.tracks, network, (), None, cleanup)
        job = Job(opened, note, tracks.tracks if tracks else None, arguments.smooth)
        # Rows that scroll by on the terminal show the progress themselves.
        for outcome in with_progress(job.outcomes(), opened, estimates.is_on_a_terminal):
            for found in outcome.estimates:
                estimates.estimate(found.estimate, found.kept)
            if not outcome.estimates:
                estimates.unsolved(outcome.time_us, outcome.reason, outcome.kept)
    for line in job.account():
        note(line)
    note_problems(job.problems())
    if refusal := job.refusal():
        note(str(refusal))
    return 2 if refusal or job.has_unreadable_rows else 0
