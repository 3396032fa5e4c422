"""Latency, noise, bandwidth, and the presets that set them."""

import numpy as np
import pytest
from support import hold, measure, scenario

import flockopt


def flown(source, steps, action=(0, 0, 0), **keys):
    """The environment, and its observations and true states."""
    env = flockopt.make_env(source, physics="fast", **keys).unwrapped
    observations, states = [env.reset(seed=0)[0]], [env.state]
    for _ in range(steps):
        observations.append(hold(env, action, 1)[0])
        states.append(env.state)
    seen = {key: np.array([observation[key] for observation in observations]) for key in observations[0]}
    return env, seen, {key: np.array([getattr(state, key) for state in states]) for key in vars(states[0])}


@pytest.mark.parametrize("latency", [0.01, 0.035, 0.125])
def test_latency_delays_the_whole_flight(latency):
    prompt, late = (flown(scenario([[0, 0]]), 192, [0.5, 0, 0], latency=x)[2]["position"] for x in (0, latency))
    assert (prompt - late)[-1, 0, 0] == pytest.approx(0.5 * latency, abs=2e-4)
    assert not late[: int(latency * 48) + 1, 0, 0].any()


def test_velocity_noise_has_its_size_and_leaves_the_drone_alone():
    _, seen, true = flown("open", 300, velocity_noise=0.05)
    assert np.abs(true["velocity"]).max() < 1e-9
    assert seen["velocity"].std() == pytest.approx(0.05, rel=0.05)


def test_position_bias_has_its_size_varies_slowly_and_is_shared_by_neighbours():
    _, seen, true = flown(scenario([[0, 0], [0, 0.2]]), 1400, [1, 0, 0], position_bias=0.03)
    error = seen["position"] - true["position"]
    assert np.sqrt(np.mean(np.sum(error**2, axis=-1))) == pytest.approx(0.03, rel=0.2)
    assert np.abs(np.diff(error, axis=0)).max() < 1e-3
    assert np.abs(error[:, 0] - error[:, 1]).max() < 0.007


def test_an_estimated_target_velocity_comes_from_the_measured_positions():
    path = {"waypoints": [[0, 0, 0, 1], [5, 2, 0, 1], [10, 2, 0, 1]], "interpolation": "linear"}
    _, seen, true = flown(scenario([[0, 1]], targets=[path]), 480, preset="mocap")
    estimate, truth = seen["target_center_velocity"][:, 0], true["target_velocity"][:, 0]
    assert not estimate[0].any()  # one position says nothing of a velocity
    assert estimate[241, 0] > 0.3 > truth[241, 0]  # nor can it know at once of a stop
    for steady in (slice(48, 240), slice(320, None)):
        assert 0.001 < np.sqrt(np.mean((estimate - truth)[steady] ** 2)) < 0.015


def test_a_target_that_jumps_is_not_taken_for_a_fast_one():
    path = {"waypoints": [[0, 0, 0, 1], [1, 0.5, 0, 1]], "interpolation": "hold"}
    seen = flown(scenario([[0, 1]], targets=[path]), 96, target_velocity="estimated")[1]
    assert np.ptp(seen["target_center"][:, 0, 0]) == 0.5
    assert np.abs(seen["target_center_velocity"]).max() < 1e-6


def test_beacons_planner_and_controller_share_the_bandwidth():
    env, seen, _ = flown("open", 48, [0.5, 0, 0], bandwidth=1000)
    team, beacons = env.team, np.count_nonzero(np.diff(seen["link_position"][:, 0, 0, 0]))
    assert 36 * beacons + team.planner_bandwidth + team.controller_bandwidth == pytest.approx(1000)
    assert 0 < 36 * beacons <= 300
    assert 48 * team.rounds_per_step(6) * 24 == pytest.approx(team.controller_bandwidth)


def test_a_preset_lies_under_explicit_settings_and_survives_storage():
    source = flockopt.load_scenario("open", latency=0.125, preset="mocap", bandwidth=None)
    for copy in (source, flockopt.Scenario(**source.to_dict())):
        assert (copy.conditions.latency, copy.conditions.position_noise) == (0.125, 0.0023)
        assert flockopt.make_env(copy, physics="fast").unwrapped.team.bandwidth is None
    other = flockopt.load_scenario(source, preset="lighthouse")
    assert (other.conditions.latency, other.conditions.position_noise) == (0.125, 0.004)
    assert flockopt.load_scenario(source, preset=None).conditions.position_noise == 0
    with pytest.raises(flockopt.ScenarioError, match="lighthouse"):
        flockopt.load_scenario("open", preset="vicon")


@pytest.mark.parametrize("preset", ["mocap", "lighthouse"])
def test_a_preset_keeps_the_layout(preset):
    plain, real = (flown("forest", 0, **keys)[2] for keys in ({}, {"preset": preset}))
    for key in ("position", "target_position", "obstacle_position"):
        assert np.array_equal(plain[key], real[key])


@pytest.mark.parametrize("name", ["barrier", "admm"])
def test_tracking_under_mocap_is_within_three_millimetres(name):
    assert measure("open", name, preset="mocap")["slot_error"] <= 0.003


@pytest.mark.long
def test_lab_is_flown_without_contact_under_mocap():
    assert measure("lab", preset="mocap")["success"]
