"""Run the installed commands, and find the system's programs."""

import contextlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

PATIENCE_S = 150


def command(program, *arguments):
    return [str(Path(sys.executable).with_name(program)), *map(str, arguments)]


def run(program, *arguments, code=0, **options):
    done = subprocess.run(
        command(program, *arguments),
        capture_output=True,
        text=True,
        timeout=2 * PATIENCE_S,
        **options,
    )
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
    with subprocess.Popen(command(program, *arguments), **options) as process:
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
