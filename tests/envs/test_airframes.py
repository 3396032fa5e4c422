"""Airframes, their variation, and the floor."""

import numpy as np
import pytest
from support import hold, measure, scenario

import flockopt

ENGINES = pytest.mark.parametrize("physics", ["pybullet", "fast"])
HEAVY = {"mass": 1.5, "thrust": 9.0, "motor_lag": 0.05, "arm": 0.25}
# Step (m/s): time to 63% and to 90% (s), overshoot, and distance to stop (m) of the stock firmware's cascade.
FIRMWARE = {0.5: (0.30, 0.41, 0.14, 0.130), 1.0: (0.33, 0.44, 0.14, 0.282), 1.4: (0.40, 0.52, 0.13, 0.475)}


def started(source, physics="fast", seed=0, **keys):
    env = flockopt.make_env(source, physics=physics, **keys).unwrapped
    env.reset(seed=seed)
    return env


def aloft(physics="fast", **keys):
    return started(scenario([[0, 0, 30]], drones={"planar": False, "max_speed": 5}), physics, **keys)


def trace(env, velocity, steps=192):
    states = []
    for _ in range(steps):
        hold(env, np.divide(velocity, env.team.max_speed), 1)
        states.append(env.state)
    return (np.array([getattr(state, key) for state in states]) for key in ("position", "velocity"))


def step_response(env, speed, direction=(1.0, 0, 0)):
    """The figures of `FIRMWARE`, and the speed left four seconds after the stop."""
    position, velocity = trace(env, speed * np.array(direction))
    share, times = velocity[:, 0] @ direction / speed, np.arange(1, len(velocity) + 1) / 48
    rising = slice(share.argmax() + 1)
    stopping, rest = trace(env, [0, 0, 0])
    rise = np.interp([0.63, 0.9], share[rising], times[rising])
    return (*rise, share.max() - 1, ((stopping - position[-1])[:, 0] @ direction).max()), np.abs(rest[-24:]).max()


@ENGINES
@pytest.mark.parametrize("speed", FIRMWARE)
def test_the_default_answers_a_step_as_the_stock_firmware_does(physics, speed):
    figures, _ = step_response(aloft(physics), speed)
    assert figures == pytest.approx(FIRMWARE[speed], rel=0.15)
    assert figures[0] >= FIRMWARE[speed][0]
    assert figures[3] >= FIRMWARE[speed][3]


@pytest.mark.parametrize("lag", [0.02, 0.05, 0.1, 0.15])
@pytest.mark.parametrize("known", [True, False], ids=["gains follow", "gains stay"])
def test_the_loop_is_stable_whatever_the_motor_lag(lag, known):
    env = aloft(airframe={"mass": 0.0319, "thrust": 0.12, "motor_lag": lag} if known else "cf21")
    env._worlds.sim.build[..., 2] = 1 - np.exp(-1 / 240 / lag)
    for direction in ((1.0, 0, 0), (0, 0.6, 0.8)):
        figures, left = step_response(env, 2.0, direction)
        assert figures[2] < 0.2
        assert left < 1e-3


@pytest.mark.parametrize("airframe", ["cf21", "cf21-brushless", "ideal", HEAVY], ids=str)
@pytest.mark.parametrize("direction", [(1.0, 0, 0), (0, 0, 1.0), (0, 0.6, -0.8)])
def test_the_team_bounds_the_distance_to_stop(airframe, direction):
    env = aloft(airframe=airframe, latency=0.05, variation=0.05)
    for speed in (0.5, 1.4, 3.0):
        distance = step_response(env, speed, direction)[0][3]
        assert distance <= env.team.stopping_distance(speed)
        assert direction[2] or distance > 0.5 * env.team.stopping_distance(speed)


def test_a_team_built_by_hand_describes_the_default_drone():
    told, plain = started("open").team, flockopt.Team(task="track", num_drones=5, edges=None)
    for name in ("radius", "lag", "tilt_lag", "motor_lag", "max_acceleration", "reaction", "braking"):
        assert getattr(plain, name) == getattr(told, name)


def test_the_default_tilts_twenty_degrees_at_most():
    env, tilts = aloft(), []
    for step in range(200):
        hold(env, [(-1) ** (step // 100), 0, 0], 1)
        tilts.append(2 * np.degrees(np.arcsin(np.hypot(*env.state.orientation[0, :2]))))
    assert max(tilts) == pytest.approx(20, abs=0.5)


@ENGINES
def test_ideal_flies_as_the_first_release_did(physics):
    air = {"wind": [1, 0], "gust": 0.5, "on_collision": "continue"}
    env, rng = started("airspace", physics, 1, airframe="ideal", **air), np.random.default_rng(0)
    for _ in range(200):
        env.step(rng.uniform(-1, 1, env.action_space.shape))
    assert env.state.position[0] == pytest.approx([-0.88145047828122, -0.39874591118127, 1.72639766946511], abs=1e-9)


@pytest.mark.parametrize("airframe", ["cf21-brushless", HEAVY], ids=str)
def test_engines_agree_on_any_airframe_with_variation(airframe):
    keys = {"airframe": airframe, "variation": 0.2, "latency": 0.03, "wind": [1, 0], "planar": False}
    source = scenario([[0, 0, 3], [4, 0, 3], [0, 4, 3]])
    flights = [next(trace(started(source, physics, **keys), [0.5, -0.5, 0.3], 96)) for physics in ("pybullet", "fast")]
    assert np.abs(flights[0] - flights[1]).max() < 1e-6


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize("airframe", ["cf21", "cf21-brushless", HEAVY], ids=str)
def test_any_airframe_is_tracked_to_a_millimetre(airframe):
    path = [{"waypoints": [[t, np.sin(t / 3), np.cos(t / 4), 3 + 0.5 * np.sin(t / 2)] for t in range(23)]}]
    source = scenario([[0, 1, 3]], task="track", targets=path, duration=20)
    assert measure(source, "barrier", airframe=airframe, planar=False)["slot_error"] < 1e-3


def test_variation_follows_the_seed_and_leaves_the_layout_and_the_hover_alone():
    def climb(seed, variation):
        env = started("open", seed=seed, variation=variation, planar=False)
        start = env.state.position
        hold(env, [0, 0, 0], 48)
        assert env.state.position == pytest.approx(start, abs=1e-9)
        hold(env, [0, 0, 1], 8)
        return start, env.state.velocity[:, 2]

    (start, speeds), (same_start, plain) = climb(0, 0.1), climb(0, 0)
    assert np.array_equal(start, same_start)
    assert np.ptp(plain) < 1e-12 < 0.01 < np.ptp(speeds)
    assert np.array_equal(speeds, climb(0, 0.1)[1])
    assert not np.allclose(speeds, climb(1, 0.1)[1])


@pytest.mark.parametrize(
    ("airframe", "reason"),
    [
        ("cf22", "unknown airframe 'cf22'"),
        ({"mass": 0.05, "thrust": 0.12, "motor_lag": 0.07}, "lift 0.98 times the weight"),
        ({"mass": 0.03, "thrust": 0.12, "motor_lag": 0.9}, "turn it too slowly"),
        ({"mass": 0.03, "thrust": 0.12}, "airframe.motor_lag: is required"),
        (HEAVY | {"rotor_radius": 0.2}, "overlap"),
        (HEAVY | {"inertia": [0.01, 0.01, 0.1]}, "no rigid body"),
    ],
)
def test_an_airframe_that_cannot_fly_is_refused_with_the_reason(airframe, reason):
    with pytest.raises(flockopt.ScenarioError, match=reason):
        flockopt.load_scenario("open", airframe=airframe)


@ENGINES
@pytest.mark.parametrize(("keys", "radius"), [({"radius": 0.15}, 0.15), ({"airframe": "cf21-brushless"}, 0.078)])
def test_the_hull_stops_a_drone_at_its_radius(physics, keys, radius):
    wall = {"shape": "box", "center": [1, 0, 1], "size": [1, 4, 4]}
    env = started(scenario([[0, 0, 1]], obstacles=[wall]), physics, on_collision="continue", **keys)
    hold(env, [0.2, 0, 0], 192)
    assert env.state.position[0, 0] == pytest.approx(0.5 - radius, abs=2e-3)


@ENGINES
def test_a_start_on_the_floor_rests_until_commanded_up(physics):
    env = started(scenario([[0, 0, 0]], [[0, 0, 1]]), physics, wind=[2, 0], variation=0.1, ground_effect=True)
    for command in ([0, 0, 0], [1, 0, 0], [0, 0, -1]):
        hold(env, command, 48)
        assert env.state.position[0] == pytest.approx([0, 0, 0.063], abs=1e-3)
    info = hold(env, [0, 0, 0.5], 96)[1]
    assert env.state.position[0, 2] > 0.7
    assert info["collisions"] == 0


@ENGINES
@pytest.mark.parametrize(
    ("goal", "command", "collisions"),
    [(0, [0, 0, -0.3], 0), (0, [0, 0, -1], 1), (0, [0.9, 0, -0.3], 1), (0.5, [0, 0, -0.3], 1)],
    ids=["gentle", "hard", "skidding", "goal in the air"],
)
def test_only_a_gentle_landing_on_a_goal_is_no_collision(physics, goal, command, collisions):
    env = started(scenario([[0, 0, 0.6]], [[0, 0, goal]], drones={"planar": False}), physics)
    info = hold(env, command, 144)[1]
    assert info["collisions"] == collisions
    assert collisions or max(info["slot_error"], np.abs(env.state.velocity).max()) < 1e-6
