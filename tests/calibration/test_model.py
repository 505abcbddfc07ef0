"""The steps of the adjustment, each against something that shares no code with it."""

import numpy as np
import pytest
from msgspec.structs import replace
from scipy.stats import multivariate_normal

from fusion_node.calibration import unknowns
from fusion_node.calibration.adjustment import Adjustment, Normal
from fusion_node.calibration.causes import given_cause
from fusion_node.calibration.evidence import weigh
from fusion_node.calibration.samples import as_arrays
from fusion_node.calibration.sampling import Sampler
from fusion_node.config.network import Network
from fusion_node.model.dwell import Dwell
from fusion_node.model.links import Links
from fusion_node.offline.calibration.fit import model_of
from fusion_node.wire.messages import Report
from sim.scenario import load_scenario
from tests.support.tables import MICROPHONES_M, wood

KINDS = "drone", "sound", "passive", "plots", "airport"


def drawn_model(name, rng):
    network = load_scenario(name)[1]
    points_m = network.centre_m + network.span_m * rng.uniform((-1, -1, 0), (1, 1, 0.02), (6, 3))
    own = (Sampler(Links(network)).of_track(point_m, network.ids) for point_m in points_m)
    samples = as_arrays([each._replace(time_us=10**6 * k) for k, each in enumerate(own)])
    return model_of(network, samples), np.column_stack([points_m, np.zeros(6)])


@pytest.mark.parametrize("name", KINDS)
def test_the_slopes_are_those_of_finite_differences(name):
    model, targets = drawn_model(name, rng := np.random.default_rng(0))
    values = rng.normal(0, 1e-3, len(unknowns.blank_values(model.network)))
    slopes = model.slopes(model.residuals(values, targets), np.arange(len(values)))
    for entry, step in enumerate(1e-3 * np.eye(len(values))):
        ahead, behind = (model.residuals(values + s, targets).errors for s in (step, -step))
        expected = (behind - ahead) / 2e-3
        # `predict` leaves out that a site's north and horizontal turn as it moves.
        assert slopes[:, entry] == pytest.approx(expected, abs=0.03 * abs(expected).max() + 1e-4)


def test_the_schur_complement_is_that_of_the_whole_system():
    model, targets = drawn_model("sound", np.random.default_rng(1))
    adjustment, entries = Adjustment(model), np.arange(1, 30)
    state = adjustment.state_at(unknowns.blank_values(model.network), targets, 1.0)
    whole = np.zeros((len(state.weights), len(entries) + 4 * len(targets)))
    whole[:, : len(entries)] = model.slopes(state.residuals, entries)
    for row, (k, own) in enumerate(zip(model.sample_of, state.residuals.by_target, strict=True)):
        whole[row, len(entries) + 4 * k :][:4] = own
    prior = np.diag([*np.ones(len(entries)), *model.ridges.diagonal(axis1=1, axis2=2).ravel()])
    weighted = whole.T * state.weights
    expected = np.linalg.solve(weighted @ whole + prior, weighted @ state.residuals.errors)
    normal = adjustment.normal_equations(state, entries)
    step = np.linalg.solve(normal.information + np.eye(len(entries)), normal.gradient)
    assert step == pytest.approx(expected[: len(entries)], rel=1e-4, abs=1e-6)


def test_the_evidence_is_a_ratio_of_marginal_likelihoods():
    rng = np.random.default_rng(2)
    design, errors, sigmas = rng.normal(size=(9, 3)), rng.normal(size=9), [0.5, 2.0, 7.0]
    normal = Normal(np.arange(3), design.T @ design, design.T @ errors, None)
    posterior = weigh(normal, [given_cause("any", dict(enumerate(sigmas)))])
    spread = np.eye(9) + design * np.square(sigmas) @ design.T
    expected = multivariate_normal(cov=spread).logpdf(errors)
    expected -= multivariate_normal(cov=np.eye(9)).logpdf(errors)
    assert posterior.log_evidence == pytest.approx(expected)


def test_a_stated_wind_is_taken_off_to_within_the_square_of_its_mach_number():
    config, wind_mps, bird_m = wood(None).config, np.array([6.0, -4.0, 0.0]), (40.0, 70.0, 12.0)
    network = Network(replace(config, node=replace(config.node, wind_mps=tuple(wind_mps))))
    lines_m, excess_m = MICROPHONES_M - bird_m, []
    for i, line_m in enumerate(lines_m):
        # The wavefront is a sphere that drifts with the air.
        roots = np.roots([wind_mps @ wind_mps - 340**2, -2 * line_m @ wind_mps, line_m @ line_m])
        (echo,) = Links(network).detections(i, Report(1, "", 0, [roots.max()]))
        excess_m.append(echo.path_m - np.linalg.norm(line_m))
    assert np.ptp(excess_m) < (wind_mps @ wind_mps / 340**2) * np.linalg.norm(lines_m, axis=1).max()


@pytest.mark.parametrize("name", ["drone", "passive", "plots"])
def test_a_sample_has_the_same_values_whatever_was_corrected(name):
    network, rng = load_scenario(name)[1], np.random.default_rng(3)
    links, rows = Links(network), []
    report = Report(1, "", 0, [1e-4], azimuths_deg=[30.0] if network.has_angles else None)
    for size in (0.0, 0.01):
        values = rng.normal(0, size, len(unknowns.blank_values(network)))
        links.correct(corrections := unknowns.corrections_for(network, values))
        dwell = Dwell(0, dict.fromkeys(range(len(network.ids)), report))
        dwell.place_sensors(corrections.sites_m)
        picked = {
            i: links.detections(i, own, dwell.reports.get(network.transmitter_of[i]))[0]
            for i, own in dwell.reports.items()
        }
        rows.append(as_arrays([Sampler(links).of_detections(dwell, picked, (0, 0, 0))]).rows)
    assert np.delete(rows[1], 3, 1) == pytest.approx(np.delete(rows[0], 3, 1), abs=1e-3)
