"""The curves through waypoints, the heights that they ask for, and the warnings about both."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline, PPoly

import flockopt
from flockopt.envs.scenarios import splines
from flockopt.envs.scenarios.layout import Paths
from flockopt.envs.scenarios.loading import as_first_released

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def curve(times, points, interpolation="smooth"):
    """The packed path, evaluated by SciPy."""
    _, _, pieces = splines.pack([Paths(np.array(times, float), np.array(points, float)[:, None], interpolation)])
    return PPoly(pieces[:-1].swapaxes(0, 1), times)


def make(*paths, task="navigate", duration=6, **drones):
    targets = [path if isinstance(path, dict) else {"waypoints": path} for path in paths]
    return flockopt.Scenario(task=task, duration=duration, drones=drones, targets=targets)


def flown(scenario):
    return flockopt.fly(scenario, physics="fast")


@settings(max_examples=400)
@given(seed=st.integers(0, 2**32), legs=st.integers(1, 40))
def test_a_smooth_path_keeps_near_its_legs_holds_and_obeys_the_speed_limit(seed, legs):
    rng = np.random.default_rng(seed)
    seconds = 10 ** rng.uniform(rng.uniform(-4, 0), 1.5, legs)
    heading = rng.normal(size=(legs, 3)) * (rng.random((legs, 3)) < 0.8) + 1e-12
    speed = rng.choice([0, 0.003, 0.3, 2, 19.9], legs)
    steps = (speed * seconds)[:, None] * heading / np.linalg.norm(heading, axis=1, keepdims=True)
    times, points = np.cumsum([0, *seconds]), np.cumsum([np.zeros(3), *steps], axis=0)
    path, moments = curve(times, points), times[:-1] + np.linspace(0, 1 - 1e-9, 101)[:, None] * seconds
    places = path(moments)
    outside = places - places.clip(np.minimum(points[:-1], points[1:]), np.maximum(points[:-1], points[1:]))
    allowed = np.where(speed > 0, np.maximum(0.05 * speed * seconds, 0.02), 0)
    assert np.all(np.linalg.norm(outside, axis=-1) <= allowed + 1e-9)
    assert np.linalg.norm(path(moments, 1), axis=-1).max() <= 20 + 1e-6
    assert places[0] == pytest.approx(points[:-1])
    assert places[-1] == pytest.approx(points[1:], abs=1e-5)
    gentle = (speed[:-1] < 5) & (speed[1:] < 5)
    assert path(moments[-1], 1)[:-1][gentle] == pytest.approx(path(moments[0], 1)[1:][gentle], abs=1e-4)


@pytest.mark.parametrize("count", [2, 3, 4, 5, 200])
@pytest.mark.parametrize("interpolation", ["smooth", "spline"])
def test_a_well_sampled_path_is_the_not_a_knot_spline(count, interpolation):
    times = np.cumsum(np.random.default_rng(count).uniform(0.1, 0.4, count))
    points = np.column_stack([np.cos(times), np.sin(0.7 * times), 1 + 0.1 * times])
    moments = np.linspace(times[0], times[-1], 999)
    assert curve(times, points, interpolation)(moments) == pytest.approx(CubicSpline(times, points)(moments), abs=1e-9)


def test_the_built_in_waypoints_are_flown_along_their_spline():
    rollout = flockopt.fly("lab", "direct", physics="fast", safety=False, duration=10, on_collision="continue")
    for k, target in enumerate(flockopt.load_scenario("lab").targets):
        rows = np.array(target.waypoints)
        expected = CubicSpline(rows[:, 0], rows[:, 1:])(rollout["time"])
        assert rollout["target_position"][:, k] == pytest.approx(expected, abs=1e-6)


def test_a_goal_that_switches_stays_between_its_waypoints():
    with pytest.warns(UserWarning, match=r"targets\[0\].waypoints: moves at 10 m/s from t = 2 s, faster than"):
        scenario = make([[0, 0, 0, 1], [2, 0, 0, 1], [2.1, 1, 0, 1], [6, 1, 0, 1]])
    x = flown(scenario)["target_position"][:, 0, 0]
    assert (x.min(), x.max()) == pytest.approx((0, 1))


def test_a_hover_stays_at_its_height():
    rollout = flown(make([[0, 0, 0, 0.1], [2, 0, 0, 1], [8, 0, 0, 1], [10, 0, 0, 0.1]], duration=10))
    hovering = (rollout["time"] > 3) & (rollout["time"] < 8)
    assert rollout["position"][hovering, 0, 2] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("interpolation", ["linear", "hold"])
def test_linear_and_held_paths_of_targets_and_obstacles(interpolation):
    times, x = np.array([0.5, 1, 2.5, 3]), np.array([0, 0.3, -0.2, 0.1])
    entry = {"waypoints": [[t, place, 0] for t, place in zip(times, x, strict=True)], "interpolation": interpolation}
    ball = {"shape": "sphere", "radius": 0.1, **entry}
    scenario = flockopt.load_scenario(make(entry, duration=4, start=[[9, 9]]), obstacles=[ball])
    rollout = flown(scenario)
    held = x[np.maximum(times.searchsorted(rollout["time"] + 1e-12) - 1, 0)]
    expected = held if interpolation == "hold" else np.interp(rollout["time"], times, x)
    for key in ("target_position", "obstacle_position"):
        assert rollout[key][:, 0, 0] == pytest.approx(expected, abs=1e-6)
    assert rollout.scenario.targets[0].interpolation == rollout.scenario.obstacles[0].interpolation == interpolation


def test_only_a_held_path_may_jump():
    rows = [[0, 0, 0], [0.01, 5, 0]]
    assert make({"waypoints": rows, "interpolation": "hold"}).planar
    with pytest.raises(flockopt.ScenarioError, match=r'row 2: reaching it takes 500 m/s.*"hold"'):
        make(rows)


@pytest.mark.parametrize(
    ("task", "goal", "drones", "heights"),
    [
        ("navigate", 1.5, {"start": [[0, 0, 0.1]]}, [1.5]),
        ("allocate", 0.5, {"altitude": 1.5}, [0.5]),
        ("track", 1.0, {"formation": [[0.5, 0, 0], [-0.5, 0, 0], [0, 0.5, 0], [0, 0, 0.6]]}, [1, 1, 1, 1.6]),
        ("track", 1.5, {"formation": [[0, 0, -0.5], [0, 0, 0], [0, 0, 0.5]]}, [1, 1.5, 2]),
    ],
)
def test_heights_are_flown_unless_planar_is_given(task, goal, drones, heights):
    scenario = make([[0, 0, 0, goal]], task=task, **drones)
    assert not scenario.planar and not scenario.drones.planar
    assert flockopt.Scenario(**scenario.to_dict()).to_dict() == scenario.to_dict()
    assert flown(scenario)["position"][-1, :, 2] == pytest.approx(heights, abs=0.05)


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"targets.0.waypoints": [[0, 0, 0, 1], [5, 0, 0, 2]]}, r"targets\[0\].waypoints"),
        ({"targets": [{"pattern": "flock", "climb": 0.3}]}, r"targets\[0\].climb"),
        ({"task": "track", "formation": [[0, 0, 0], [1, 0, 0.5]]}, "drones.formation"),
        ({"altitude": 2}, "drones.altitude"),
        ({"start": [[0, 0, 1], [1, 0, 2]], "targets": [{"pattern": "shuffle"}]}, "drones.start"),
        ({"task": "allocate", "demand": {"waypoints": [[0, 0, 0, 2]]}}, "demand.waypoints"),
        ({"bounds": {"waypoints": [[0, 0, 0, 2]], "size": [3, 3, 1]}}, "bounds.waypoints"),
    ],
)
def test_every_ignored_height_is_named_once(keys, key):
    level = make([[0, 0, 0]], [[0, 1, 0]], start=[[0, 0, 1], [1, 0, 1]])
    assert level.planar and not flockopt.load_scenario(level, **keys).planar
    with pytest.warns(UserWarning, match=rf"^{key}: .*ignored because drones.planar") as caught:
        flat = flockopt.load_scenario(level, planar=True, **keys)
    assert [warning.filename for warning in caught] == [__file__]
    assert flockopt.make_env(flat, physics="fast", loss=0.1).unwrapped.team.planar  # and warns no more


def test_heights_that_the_starts_already_have_need_no_third_dimension():
    assert make([[0, 1, 0, 1]], [[0, 1, 1, 2]], start=[[0, 0, 1], [0, 1, 2]]).planar
    assert make([[0, 1, 0, 1]], task="track", start=[[0, 0, 1], [0, 0, 2]], formation=[[0, 0, 0], [0, 0, 1]]).planar
    assert make([[0, 0, 0, 1.002], [3, 1, 0, 0.998]]).planar


@pytest.mark.parametrize(("other", "planar"), [(1.0, True), (1.5, False)])
def test_a_target_on_the_ground_is_followed_from_above(other, planar):
    with pytest.warns(UserWarning, match=r"targets\[0\].waypoints: lies on or under the ground.*planar"):
        scenario = make([[0, 0, 0, 0], [4, 1, 0, 0.02]], [[0, 0, 2, other]], start=[[0, 0, 1], [0, 2, 1]])
    rollout = flown(scenario)
    assert scenario.planar == planar and rollout.metrics["success"]
    assert rollout["position"][-1] == pytest.approx(np.array([[1, 0, 1], [0, 2, other]]), abs=0.03)


def test_a_flight_from_the_floor_lands_on_a_still_goal_there_and_says_when_it_does_not():
    with warnings.catch_warnings(action="error"):
        hop = flown(make([[0, 1, 0, 0]], start=[[0, 0, 0]]))
    assert hop.metrics["success"] and hop["position"][-1, 0] == pytest.approx([1, 0, 0.063], abs=0.02)
    for task, path in (("track", [[0, 1, 0, 0]]), ("navigate", [[0, 0, 0, 0], [3, 1, 0, 0]])):
        with pytest.warns(UserWarning, match="followed from above"):
            assert flown(make(path, task=task, start=[[0, 0, 0]]))["position"][-1, 0, 2] > 0.25


@pytest.mark.parametrize(
    ("paths", "drones", "words"),
    [
        ([[[0, 1, 0]], [[0, 3, 3]]], {}, "targets: has 2 goals for 1 drones"),
        ([[[2, 1, 1.5]]], {}, "is read as t, x, y, so it stands at x = 1, y = 1.5"),
        ([[[0, 1, 0]]], {"formation": [[0, 1]]}, "drones.formation: moves no drone's place"),
        ([[[0, 1, 0, 1]]], {"altitude": 2}, "drones.altitude: is ignored"),
    ],
)
def test_input_that_does_not_do_what_it_seems_to_is_warned_of(paths, drones, words):
    with pytest.warns(UserWarning, match=words):
        make(*paths, start=[[0, 0, 1]], **drones)


def test_a_start_on_the_floor_needs_the_third_dimension():
    scenario = make([[0, 1, 0]], start=[[0, 0, 0]])
    assert (scenario.planar, scenario.altitude) == (False, 1.0)
    assert not flockopt.load_scenario(scenario, geofence=[[-2, -2, 0], [2, 2, 2]]).planar
    with pytest.raises(flockopt.ScenarioError, match=r"on the floor.*planar"):
        flockopt.load_scenario(scenario, planar=True)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"targets": [{"waypoints": [[120, 0, 0], [126, 1, 0]]}]}, "120 to 126 s, outside the flight's 0 to 30 s"),
        ({"targets": [{"waypoints": [[-9, 0, 0], [-1, 1, 0]]}] * 3}, r"outside.*goes for targets\[1\].* and 1 more"),
        ({"targets": [{"waypoints": [[0, 0, 0], [80, 1, 0]]}]}, "until 80 s.*set duration"),
        ({"targets": [{"waypoints": [[0, 0, 0, 1], [9, 0, 0, -2]]}]}, "below the floor, to z = -2.*z points down"),
        ({"targets": [{"waypoints": [[0, 0, 0], [9, 18, 0]]}]}, "2 m/s.*drones.max_speed is 1"),
        ({"targets": [{"pattern": "ring", "speed": 2}]}, r"targets\[0\].speed: 2 m/s is faster"),
        ({"targets": [{"waypoints": [[0, 0, 0, 0.5]]}], "drones": {"formation": [[0, 0, 0], [1, 0, -1]]}}, "so low"),
    ],
)
def test_a_doubtful_path_gets_one_warning(keys, message):
    with pytest.warns(UserWarning, match=message) as caught:
        flockopt.Scenario(task="track", **keys)
    assert len(caught) == 1


def test_noise_is_not_taken_for_speed():
    times = np.arange(0, 5, 0.002)
    noise = np.random.default_rng(0).normal(0, 0.002, (len(times), 2))
    assert make(np.column_stack([times, noise + 0.5 * times[:, None]]).tolist()).planar


@pytest.mark.parametrize("name", flockopt.list_scenarios())
def test_built_in_scenarios_load_without_a_warning(name):
    assert flockopt.load_scenario(name, duration=2).planar == (name not in ("airspace", "house"))


def test_keys_stored_by_the_first_release_keep_their_meaning():
    keys = {"task": "navigate", "drones": {}, "targets": [{"waypoints": [[0, 0, 0, 1], [3, 0, 0, 2]]}]}
    with warnings.catch_warnings(action="error"):
        scenario = flockopt.Scenario.from_dict(as_first_released(keys))
    assert scenario.planar and scenario.targets[0].interpolation == "spline"
