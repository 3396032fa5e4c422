"""The preset `crazyflie`, against figures of Bitcraze's own control code around a simulated body."""

import numpy as np
import pytest
from support import hold, measure, scenario
from test_airframes import FIRMWARE, HEAVY, aloft, started, step_response, trace

import flockopt

LATE_STOPS = {0.5: 0.22, 1.0: 0.45, 1.4: 0.72}  # m/s: m, while the firmware's estimator ignores drag


@pytest.mark.parametrize("speed", FIRMWARE)
def test_the_cascade_answers_a_step_as_the_firmwares_code_does(speed):
    assert step_response(aloft(autopilot="firmware"), speed)[0] == pytest.approx(FIRMWARE[speed], rel=0.02, abs=0.01)


def test_it_overshoots_a_climb_and_limits_each_axis_to_twenty_degrees():
    assert step_response(aloft(autopilot="firmware"), 0.5, (0, 0, 1.0))[0][2] == pytest.approx(0.13, abs=0.02)
    velocity = list(trace(aloft(autopilot="firmware"), [3.5, 3.5, 0], 36))[1][:, 0]
    assert 48 * (velocity[-1] - velocity[-2])[:2] == pytest.approx([3.7, 3.7], rel=0.1)


@pytest.mark.parametrize("airframe", ["cf21", "cf21-brushless"])
def test_the_drag_is_the_measured_one(airframe):
    env = aloft(preset="crazyflie", airframe=airframe, variation=0)
    hold(env, [0.2, 0, 0], 144)
    assert 9.81 * 2 * env.state.orientation[0, 1] / env.state.velocity[0, 0] == pytest.approx(0.39, rel=0.03)
    assert not flockopt.load_scenario("open", preset="crazyflie", drag=False).conditions.has_drag


@pytest.mark.parametrize("speed", LATE_STOPS)
def test_an_estimator_that_ignores_drag_stops_late_and_the_team_counts_on_that(speed):
    env = aloft(preset="crazyflie", estimator_ignores_drag=True, latency=0, variation=0)
    hold(env, [speed / 5, 0, 0], 384)
    start = env.state.position[0, 0]
    assert next(trace(env, [0, 0, 0], 384))[:, 0, 0].max() - start == pytest.approx(LATE_STOPS[speed], rel=0.1)
    assert LATE_STOPS[speed] <= env.team.stopping_distance(speed) < 1.1 * LATE_STOPS[speed]


@pytest.mark.parametrize("speed", [1.0, 1.4])
def test_the_filter_alone_keeps_a_drone_that_stops_late_off_a_pillar(speed):
    pillar = {"shape": "cylinder", "center": [6, 0], "radius": 0.3}
    drones = {"max_speed": speed, "sensing_range": 2}
    source = scenario([[0, 0, 1]], [[12, 0, 1]], drones=drones, obstacles=[pillar], duration=10, preset="crazyflie")
    assert 0.02 < measure(source, "direct", planner=False, estimator_ignores_drag=True)["min_clearance"] < 0.1


def test_barrier_tracks_in_the_open_as_under_the_firmwares_code():
    assert 0.004 < measure("open", "barrier", preset="crazyflie")["slot_error"] < 0.012


def test_it_hovers_from_the_start_and_takes_off_and_lands():
    env = started("open", preset="crazyflie")
    hold(env, [0, 0, 0], 48)
    assert np.abs(env.state.velocity).max() < 1e-9
    hop = scenario([[0, 0, 0]], [[1, 0, 0]], drones={"planar": False}, duration=8, preset="crazyflie")
    assert measure(hop)["success"]


def test_what_the_firmware_cannot_fly_is_refused():
    with pytest.raises(flockopt.ScenarioError, match="too unlike a Crazyflie"):
        flockopt.load_scenario("open", preset="crazyflie", airframe=HEAVY)
    with pytest.raises(flockopt.ScenarioError, match="needs drag and the firmware"):
        flockopt.load_scenario("open", estimator_ignores_drag=True)
    assert flockopt.load_scenario("open", preset="crazyflie", airframe=HEAVY, autopilot="geometric").conditions.has_drag
