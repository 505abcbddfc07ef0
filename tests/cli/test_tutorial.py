"""The tutorials' commands, as a shell runs them."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pymap3d
import pytest

from tests.support.scenes import ROOT


def run_commands_of(page, folder):
    script = "\n".join(
        re.findall(r"```sh\n(.*?)```", (ROOT / f"docs/{page}.md").read_text(), re.DOTALL)
    )
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-ec", script],
        cwd=folder,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "problem" not in done.stderr, done.stderr


@pytest.mark.sweep
def test_the_tutorial_leads_to_its_maps(tmp_path):
    run_commands_of("tutorial", tmp_path)

    def estimates(name):
        features = json.loads((tmp_path / name).read_text())["features"]
        return [feature for feature in features if feature["properties"]["kind"] == "estimate"]

    assert len(estimates("fixes.geojson")) == 120
    assert (tmp_path / "track.kml").read_text().count("<gx:Track>") == 1
    assert "The smoothed tracks held the target" in (tmp_path / "report.html").read_text()
    for call, (species, place) in zip(
        estimates("calls.geojson"), (("Great tit", (30, 20)), ("Blackbird", (60, 65))), strict=True
    ):
        longitude, latitude, height = call["geometry"]["coordinates"]
        assert pymap3d.geodetic2enu(latitude, longitude, height, 47.36, 8.12, 450)[
            :2
        ] == pytest.approx(place, abs=0.5)
        assert call["properties"]["Species"] == species


@pytest.mark.sweep
def test_the_page_on_plots_leads_to_its_maps(tmp_path):
    run_commands_of("plots", tmp_path)
    assert (tmp_path / "tracks.kml").read_text().count("<gx:Track>") == 2
    assert (tmp_path / "boats.kml").read_text().count("<gx:Track>") == 3
