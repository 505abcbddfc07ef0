"""Nothing that the node has learnt or saved is trusted for ever."""

import os
import shutil

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from fusion_node.config.schema import State, Tracking
from fusion_node.errors import InputError
from fusion_node.service.state import codec
from tests.support.checks import assert_covariance, assert_finite, assert_sound
from tests.support.example_scenes import Scene
from tests.support.simulated_service import SimulatedService


@pytest.fixture
def scene():
    scene = Scene("drone")
    scene.config = replace(scene.config, state=State("state"))
    return scene


@pytest.fixture
def node(scene, tmp_path):
    """With tracks, which are in its saved state."""
    with SimulatedService(tmp_path, scene.config) as node:
        node.play(scene.steps(8), scene.rate_hz)
        assert len(node.health.trails.live) == len(scene.scenario.targets)
        yield node


def changed(steps, change):
    return [[replace(report, **change(report)) for report in step] for step in steps]


def each_delay(**values):
    return lambda report: {key: [value] * len(report.delays_s) for key, value in values.items()}


def has_nan(value):
    if isinstance(value, np.ndarray) and value.dtype.names:
        return any(has_nan(value[name]) for name in value.dtype.names)
    if isinstance(value, dict | list):
        return any(map(has_nan, value.values() if isinstance(value, dict) else value))
    return isinstance(value, np.ndarray | float) and not np.isfinite(value).all()


def test_tracks_return_after_rates_that_claim_to_be_exact(scene, node, tmp_path):
    exact = changed(scene.steps(6), each_delay(rates_mps=0.0, rate_sigma_mps=1e-9))
    assert {problem["code"] for problem in node.play(exact, scene.rate_hz)[-1]} == {"absurd_values"}
    node.stop()
    assert not has_nan(codec.decode((tmp_path / "state" / "state.bin").read_bytes()))
    node.start()
    assert node.play(scene.steps(10), scene.rate_hz)[-1] == []
    assert len(node.health.trails.live) >= len(scene.scenario.targets)


def test_a_state_that_holds_nan_is_mended_as_it_loads(scene, node, tmp_path):
    node.stop()
    saved = codec.decode((file := tmp_path / "state" / "state.bin").read_bytes())
    tracker = saved["tracker"]
    tracker["sensors"]["detection_probability"] = tracker["sensors"]["hearing"] = np.nan
    tracker["tracks"]["existence"] = tracker["learnt"]["flashes"] = np.nan
    tracker["clutter"]["cells"]["count"] = np.nan
    saved["biases"]["values"] = np.array([16]), np.array([np.nan])
    file.write_bytes(b"".join(codec.encode(saved)))
    node.start()
    node.play(scene.steps(5), scene.rate_hz)
    assert len(node.health.trails.live) == len(scene.scenario.targets)
    assert not has_nan(codec.decode(file.read_bytes()))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.sweep_except("weather-0", "aircraft-0")
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("name", ["drone", "weather", "passive", "aircraft", "anchors"])
def test_no_absurd_value_makes_an_unsound_message(name, seed, tmp_path):
    scene, rng = Scene(name, seed), np.random.default_rng(seed)

    def absurd(report):
        size, other = (10.0 ** rng.choice([-300, -100, -30, -20, -15, -12, -9, 5, 10], 2)).tolist()
        if report.beam and rng.random() < 0.5:
            half = {
                "half_azimuth_deg": min(size, 89.99999),
                "half_elevation_deg": min(other, 89.99999),
            }
            return {"beam": replace(report.beam, **half)}
        keys = {"sigma_s": size}, {"rate_sigma_mps": size, "rates_mps": other}, {}
        return each_delay(**keys[rng.integers(3)])(report)

    with SimulatedService(tmp_path, scene.config) as node:
        for share in (0.0, 0.2, 1.0):
            steps = changed(
                scene.steps(5), lambda r, s=share: absurd(r) if rng.random() < s else {}
            )
            node.play(steps, scene.rate_hz)
    assert node.estimates and node.tracks
    for estimate in msgspec.to_builtins(node.estimates):
        assert_sound(estimate)
        assert_covariance(estimate.get("velocity_covariance_m2ps2", np.eye(3)))
    for track in msgspec.to_builtins(node.tracks):
        assert_finite(track)
        assert_covariance(track["state_covariance"])


def weight_of_a_scan(node):
    """Beside all that the clutter map has counted."""
    clutter = node.pipeline.tracker.saved()["clutter"]
    return clutter["weights"][0] / clutter["scans"].max()


def test_the_clutter_map_goes_on_learning_with_a_longer_coast(scene, tmp_path):
    with SimulatedService(tmp_path, replace(scene.config, tracking=Tracking(0.25))) as node:
        node.play(scene.steps(12), scene.rate_hz)
        node.reload(replace(scene.config, tracking=Tracking(1.0)))
        node.play(scene.steps(1), scene.rate_hz)
        assert weight_of_a_scan(node) > 1 / (2 * 1.0 * scene.rate_hz + 1)


def test_the_clutter_map_goes_on_learning_after_time_steps_back(scene, tmp_path):
    with SimulatedService(tmp_path, replace(scene.config, tracking=Tracking(0.25))) as node:
        node.play(scene.steps(12), scene.rate_hz)
        node.play(scene.steps(1, scene.network.ids, -600), scene.rate_hz)
        assert weight_of_a_scan(node) > 1 / (2 * 0.25 * scene.rate_hz + 4)


def names_of(tracks):
    return {(track.numbering, track.track) for track in tracks}


def test_an_end_at_a_stop_is_final_though_the_state_was_not_saved(scene, node, tmp_path):
    (draft := tmp_path / "state" / "state.new").mkdir()
    node.stop()
    ended, earlier = names_of(t for t in node.tracks if t.ended), len(node.tracks)
    draft.rmdir()
    node.start()
    node.play(scene.steps(3), scene.rate_hz)
    assert len(ended) == len(scene.scenario.targets) == len(names_of(node.tracks[earlier:]))
    assert ended.isdisjoint(names_of(node.tracks[earlier:]))


def test_an_end_since_the_last_save_outlasts_a_crash(scene, node):
    node.reload(replace(scene.config, tracking=None))
    ended, earlier = names_of(t for t in node.tracks if t.ended), len(node.tracks)
    node.reload(scene.config)
    node.crash()
    node.start()
    node.play(scene.steps(3), scene.rate_hz)
    assert ended and ended.isdisjoint(names_of(node.tracks[earlier:]))


def test_an_end_that_cannot_be_recorded_is_left_to_the_next_run(scene, node, monkeypatch):
    def refuse(*_, **__):
        raise OSError(30, os.strerror(30))

    with monkeypatch.context() as patch:
        for method in ("open", "touch", "unlink", "rename"):
            patch.setattr(type(node.path), method, refuse)
        node.stop()
    assert not any(track.ended for track in node.tracks)


def test_the_ends_at_a_reload_are_counted(scene, node):
    node.reload(replace(scene.config, node=replace(scene.config.node, propagation_speed_mps=2.9e8)))
    ends = sum(track.ended for track in node.tracks)
    assert node.counters["tracks_ended"] == ends == len(scene.scenario.targets)
    assert node.counters["track_messages"] == len(node.tracks)


def test_a_crash_is_named_at_the_next_start_and_a_stop_is_not(scene, node):
    for end, codes in ((node.crash, ["unclean_stop"]), (node.stop, [])):
        end()
        node.start()
        seen = node.play(scene.steps(11), scene.rate_hz)
        assert [problem["code"] for problem in seen[0]] == codes and seen[-1] == []


def test_a_beam_that_points_right_again_is_no_longer_blamed(tmp_path):
    def turned(report):
        beam = report.beam
        return {
            "beam": beam and replace(beam, azimuth_deg=beam.azimuth_deg + beam.half_azimuth_deg)
        }

    scene = Scene("scan")
    with SimulatedService(tmp_path, scene.config) as node:
        (problem,) = node.play(changed(scene.steps(30), turned), scene.rate_hz)[-1]
        assert problem["code"] == "beam_pointing"
        assert node.play(scene.steps(40), scene.rate_hz)[-1] == []


@pytest.mark.parametrize(("name", "sensor"), [("drone", "north"), ("passive", "north")])
def test_a_bias_that_has_ended_is_given_up_soon(name, sensor, tmp_path):
    scene = Scene(name)
    bias_s = 5 * scene.network.sigmas_s[scene.network.ids.index(sensor)]

    def biased(report):
        return {
            "delays_s": [delay + bias_s * (report.sensor == sensor) for delay in report.delays_s]
        }

    with SimulatedService(tmp_path, scene.config) as node:
        problems = node.play(changed(scene.steps(30), biased), scene.rate_hz)[-1]
        assert ("bias", sensor) in [(problem["code"], problem["sensor"]) for problem in problems]
        assert node.play(scene.steps(15), scene.rate_hz)[-1] == []


def test_state_not_loaded_clears_with_its_mend(node, tmp_path):
    node.stop()
    (tmp_path / "state" / "state.bin").write_bytes(b"damaged")
    node.start()
    assert [problem["code"] for problem in node.status()["problems"]] == ["state_not_loaded"]
    next((tmp_path / "state").glob("set-aside-*")).unlink()
    assert node.status()["problems"] == []


def test_a_folder_that_is_made_again_admits_no_second_node(scene, node, tmp_path):
    shutil.rmtree(tmp_path / "state")
    (tmp_path / "state").mkdir()
    with pytest.raises(InputError, match="another node uses"):
        SimulatedService(tmp_path, scene.config)
    assert node.play(scene.steps(4), scene.rate_hz)[-1] == []
    assert (tmp_path / "state" / "state.bin").exists()
