"""The tutorial's commands, as a shell runs them."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pymap3d
import pytest

from tests.support.scenes import ROOT


def test_the_tutorial_leads_to_its_maps(tmp_path):
    script = "\n".join(
        re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)
    )
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-ec", script],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "problem" not in done.stderr, done.stderr

    def estimates(name):
        features = json.loads((tmp_path / name).read_text())["features"]
        return [feature for feature in features if feature["properties"]["kind"] == "estimate"]

    assert len(estimates("fixes.geojson")) == 120
    assert (tmp_path / "track.kml").read_text().count("<gx:Track>") == 1
    for call, (species, place) in zip(
        estimates("calls.geojson"), (("Great tit", (30, 20)), ("Blackbird", (60, 65))), strict=True
    ):
        longitude, latitude, height = call["geometry"]["coordinates"]
        assert pymap3d.geodetic2enu(latitude, longitude, height, 47.36, 8.12, 450)[
            :2
        ] == pytest.approx(place, abs=0.5)
        assert call["properties"]["Species"] == species
