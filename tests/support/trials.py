"""Trials of the examples: a table or a recording, and the logs of its targets."""

from datetime import UTC, datetime
from itertools import islice

import numpy as np
import pymap3d

from fusion_node.config.recorded import recorded_text
from fusion_node.wire.messages import frames_of
from fusion_node.wire.recorder import Recorder
from sim.flights import Flights
from sim.kinds import dwells_a_step, traffic_for
from sim.scenario import load_scenario
from tests.support.tables import write_rows

START_S = 1_800_000_000


class Trial:
    def __init__(self, name, seconds, folder, seed=0, scene=None):
        self.scenario, self.network = scene or load_scenario(name)
        self.seconds, self.folder = seconds, folder
        self._flights = Flights(self.scenario.targets, self.network)
        rate_hz = self.scenario.rate_hz * dwells_a_step(self.network)
        steps = traffic_for(self.scenario, self.network, 20, seed, 10**6 * START_S)
        self.reports = [
            (round(1e6 * (START_S + k / rate_hz)), report)
            for k, step in enumerate(islice(steps, round(seconds * rate_hz)), 1)
            for report in step.reports
        ]
        self.recording = folder / "recording"
        recorder = Recorder(self.recording, "a", 1 << 30, None, config=recorded_text(self.network))
        for arrival_us, report in self.reports:
            recorder.write(arrival_us, frames_of(report))
        recorder.close()

    def truth_m(self, times_s):
        """By time and target."""
        return self._flights.positions_m(np.subtract(times_s, START_S)[:, None])

    def _logged(self, rate_hz):
        times_s = START_S + np.arange(-10, self.seconds + 10, 1 / rate_hz)
        return times_s, self.truth_m(times_s)

    def csv(self, targets=None, rate_hz=5):
        times_s, true_m = self._logged(rate_hz)
        rows = [
            [f"{time_s:.6f}", f"t{j}", *true_m[k, j]]
            for k, time_s in enumerate(times_s)
            for j in targets or range(true_m.shape[1])
        ]
        return write_rows(
            self.folder / "truth.csv", [["time_s", "target", "x_m", "y_m", "z_m"], *rows]
        )

    def geodetic(self, target=0, rate_hz=5):
        times_s, true_m = self._logged(rate_hz)
        origin = self.network.frame.origin
        start = origin.latitude_deg, origin.longitude_deg, origin.height_m
        return zip(times_s, *pymap3d.enu2geodetic(*true_m[:, target].T, *start), strict=True)

    def gpx(self, target=0, ahead_s=0.0, name="drone", geoid_m=47.0, states_geoid=True):
        geoid = f"<geoidheight>{geoid_m}</geoidheight>" * states_geoid
        points = "".join(
            f'<trkpt lat="{latitude:.9f}" lon="{longitude:.9f}"><ele>{height_m - geoid_m:.3f}</ele>'
            f"<time>{datetime.fromtimestamp(time_s + ahead_s, UTC):%Y-%m-%dT%H:%M:%S.%f}Z</time>"
            f"{geoid}</trkpt>\n"
            for time_s, latitude, longitude, height_m in self.geodetic(target)
        )
        (path := self.folder / f"log-{target}.gpx").write_text(
            '<?xml version="1.0"?>\n<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1">'
            f"<trk><name>{name}</name><trkseg>\n{points}</trkseg></trk></gpx>"
        )
        return path
