"""Run the installed commands, and find the system's programs."""

import contextlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.nursery import MAINS, Copy

PATIENCE_S = 150


def command(program, *arguments):
    return [str(Path(sys.executable).with_name(program)), *map(str, arguments)]


def launch(program, *arguments, is_fresh=False, **options):
    """A copy from the nursery; or the installed command, where the test is of its start."""
    is_copy = program in MAINS and not (is_fresh or {"env", "preexec_fn", "umask"} & options.keys())
    kind = Copy if is_copy and sys.platform == "linux" else subprocess.Popen
    return kind(command(program, *arguments), **options)


def run(program, *arguments, code=0, input=None, **options):
    with started(program, *arguments, stdin=subprocess.PIPE, **options) as process:
        streams = process.communicate(input, 2 * PATIENCE_S)
    done = subprocess.CompletedProcess(process.args, process.returncode, *streams)
    assert done.returncode == code, done.stderr
    assert "Traceback" not in done.stderr
    return done


def refusal(program, *arguments, code=2, **options):
    """The one line with which a command turns its input down."""
    (line,) = run(program, *arguments, code=code, **options).stderr.splitlines()
    return line


@contextlib.contextmanager
def started(program, *arguments, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    with launch(program, *arguments, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def system_program(name):
    """Its path. Without it the test skips, except in CI, where it fails."""
    if path := shutil.which(name):
        return path
    give_up = pytest.fail if os.environ.get("REQUIRE_TEST_TOOLS") else pytest.skip
    return give_up(f"{name} is not on the PATH")
