"""Watching through cameras."""

import numpy as np
import pytest

import flockopt
from flockopt.controllers.base.command import Tracked
from flockopt.controllers.safety.standoff import kept_off
from flockopt.envs import FlockVectorEnv

WALKERS = [
    {"waypoints": [[0, 2, 0, 1], [6, 3.5, 1, 1]]},
    {"waypoints": [[0, 1.5, 1.5, 1], [6, 1, 3, 1]]},
    {"waypoints": [[0, -2, 0, 1], [6, -3, -1, 1]]},
]


def scenario(targets=WALKERS, starts=((0, 0, 1), (0, 0.6, 1), (0, -0.6, 1)), camera=None, **keys):
    given = {
        "duration": 6,
        "drones": {"start": [list(start) for start in starts]},
        "camera": {"anonymous": True, "false_alarms": 0.2} | (camera or {}),
        "conditions": {"detection": 0.8, "target_noise": 0.03},
        "task_settings": {"standoff": 0.9},
    }
    return flockopt.Scenario(task="watch", targets=targets, **given | keys)


def still(*points):
    return [{"waypoints": [[0, *point]]} for point in points]


def fly(source, controller="watch", **keys):
    return flockopt.fly(source, controller, physics="fast", **keys)


def test_drones_that_share_know_what_they_do_not_see():
    flight = fly(scenario())
    shared, alone = flight.metrics, fly(scenario(), "local").metrics
    assert flight["coverage"][-96:].mean() > 0.9
    assert shared["gospa"] < 0.2 < alone["gospa"]
    assert shared["inside_standoff"] < 0.01
    assert alone["bytes_per_second"] < shared["bytes_per_second"]


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize("name", ["watch", "central", "finite-time", "admm"])
def test_drones_divide_targets_that_no_one_camera_can_hold(name):
    """Both are nearest to the same target."""
    flight = fly(scenario(still((1.6, 0, 1), (-2.6, 0, 1)), [(0.3, 0.3, 1), (0, -0.3, 1)], duration=5), name)
    assert flight["coverage"][-24:].min() == 1


def test_one_drone_finds_a_pose_that_holds_two_targets():
    """The camera is exact, so that the track of the target behind the drone does not drift during its first look."""
    exact = {"false_alarms": 0, "noise_growth": 0}
    flight = fly(scenario(still((1, 1.4, 1), (1, -1.4, 1)), [(0.4, 0, 1)], exact, duration=9, conditions={}))
    assert flight["coverage"][-24:].min() == 1


def test_drones_spread_round_a_target():
    source = scenario(still((2, 0, 1)), [(0, 0.2, 1), (0, -0.2, 1)], {"anonymous": False}, duration=6)
    x, y, _ = (fly(source)["position"][-1] - (2, 0, 1)).T
    assert np.cos(np.ptp(np.arctan2(y, x))) < 0.7


@pytest.mark.parametrize("name", ["watch", "cmommt", "direct"])
def test_with_ids_drones_turn_to_their_targets_and_keep_the_standoff(name):
    passing = [{"waypoints": [[0, 1.8, 0, 1], [2, 1.8, 1, 1], [6, 0, 2.2, 1]]}]
    metrics = fly(scenario(passing, camera={"anonymous": False}), name).metrics
    assert metrics["coverage"] > 0.75
    assert metrics["inside_standoff"] < 0.05


@pytest.mark.parametrize("name", ["watch", "admm"])
def test_a_drone_that_cannot_turn_follows_with_its_camera_ahead(name):
    passing = [{"waypoints": [[0, 1.8, 0, 1], [4, 1.8, 2.5, 1]]}]
    source = scenario(passing, drones={"start": [[0, 0, 1]], "action": "velocity"}, duration=4)
    assert fly(source, name)["coverage"][-24:].min() == 1


def test_a_camera_that_looks_down_is_flown_above_its_target():
    source = scenario([{"waypoints": [[0, 1.5, 0, 0.3], [6, 3, 1, 0.3]]}], [(0, 0, 1.6)], {"pitch": 45})
    flight = fly(source, planar=False)
    apart = flight["position"][-1, 0] - (3, 1, 0.3)
    assert np.degrees(np.arctan2(apart[2], np.hypot(*apart[:2]))) == pytest.approx(45, abs=20)
    assert flight["coverage"][-96:].min() == 1


def test_a_person_who_stands_still_is_not_taken_for_a_wall():
    source = scenario([{"waypoints": [[0, 1.3, 0, 1]], "radius": 0.25}], [(0, 0, 1)], duration=6)
    assert fly(source)["coverage"][-96:].min() == 1


def test_a_search_finds_a_target_behind_a_wall():
    wall = {"shape": "box", "size": [0.2, 2, 3], "center": [1.5, 0, 1.5]}
    source = scenario(still((2.6, 0, 1)), [(0, 0, 1)], obstacles=[wall], duration=20)
    assert fly(source, geofence=[[-1, -3, 0], [4, 3, 3]])["coverage"][-48:].min() == 1


def test_the_filter_keeps_the_standoff_on_a_detour():
    class Beyond(flockopt.Controller):
        """Knows of a target by the end of a wall, and wants to be behind that wall."""

        def command(self, obs):
            return (3, 0, 1) - obs["position"]

        def goal(self, obs):
            return np.array([[3.0, 0, 1]]), np.zeros((1, 3))

        def _hand_down(self, command):
            return command._replace(tracked=Tracked(np.array([[[1.5, 1.0, 1]]]), np.zeros((1, 1, 3)), knows))

    wall = {"shape": "box", "size": [0.2, 4, 3], "center": [1.5, -1.5, 1.5]}
    source = scenario(still((1.5, 1, 1)), [(0, 0, 1)], obstacles=[wall], duration=4)
    inside = []
    for knows in np.array([[[True]], [[False]]]):  # noqa: B007
        inside.append(fly(source, Beyond).metrics["inside_standoff"])
    assert inside[0] == 0 < inside[1]


def test_a_drone_that_is_hemmed_in_may_slip_out():
    team = flockopt.Team(task="watch", num_drones=1, edges=(), standoff=0.9, planar=True)
    angles = np.radians([60, 180, 300])
    ring = 0.85 * np.column_stack([np.cos(angles), np.sin(angles), np.zeros(3)])[None]
    commands = [
        kept_off(team, team.blank_observation(), np.array([[1.0, 0, 0]]), Tracked(ring, 0 * ring, np.array([there])))
        for there in ([True, False, True], [True, True, True])
    ]
    assert commands[0][0, 0] < 0 < commands[1][0, 0]


@pytest.mark.parametrize("name", ["watch", "finite-time"])
def test_neither_renumbering_nor_a_batch_changes_a_command(name):
    def actions(targets, seeds):
        env = FlockVectorEnv(len(seeds), scenario([target | {"radius": 0.25} for target in targets]), threads=1)
        policy = flockopt.make_controller(name, env)
        obs = env.reset(seed=seeds)[0]
        policy.reset(seed=seeds)
        sent = []
        for _ in range(130):
            sent.append(policy(obs))
            obs = env.step(sent[-1])[0]
        return np.array(sent)[:, -1]

    first = actions(WALKERS, [3])
    assert np.abs(first[..., :2]).max() > 0.2
    assert np.array_equal(first, actions(WALKERS[::-1], [3]))
    assert first == pytest.approx(actions(WALKERS, [2, 3]), abs=1e-5)


@pytest.mark.parametrize("name", ["watch", "admm"])
def test_a_world_that_starts_over_flies_as_a_new_one_and_disturbs_no_other(name):
    def actions(restart_at):
        envs = FlockVectorEnv(2, scenario(), threads=1)
        policy = flockopt.make_controller(name, envs, safety=False)
        obs = envs.reset(seed=[4, 5])[0]
        sent = []
        for step in range(170):
            if step == restart_at:
                obs = envs.reset(seed=[None, 5], options={"reset_mask": np.arange(2) == 1})[0]
            sent.append(policy(obs))
            obs = envs.step(sent[-1])[0]
        return np.array(sent)

    plain, restarted = actions(None), actions(80)
    assert restarted[:, 0] == pytest.approx(plain[:, 0], abs=1e-4)
    assert restarted[80:, 1] == pytest.approx(plain[:90, 1], abs=1e-4)


def test_a_body_that_walks_with_a_target_does_not_hide_it_but_a_still_one_does():
    walk = [[0, 1, 0], [1, 1.3, 0]]
    bodies = ({"waypoints": walk}, {"center": [1.15, 0, 1]})
    seen = []
    for body in bodies:
        keys = {"targets": [{"waypoints": walk}], "obstacles": [{"shape": "cylinder", "radius": 0.25} | body]}
        seen.append(fly(flockopt.Scenario(task="watch", duration=1, drones={"start": [[0, 0, 1]]}, **keys)))
    assert [flight.metrics["coverage"] for flight in seen] == [1, 0]


def test_the_people_of_a_hall_start_clear_of_the_drones_and_keep_their_bodies():
    env = flockopt.make_env("lookout", physics="fast").unwrapped
    env.reset(seed=1)
    start, people = env.state.position, env.state.target_position
    assert np.linalg.norm(start[:, None] - people, axis=2).min() > 1.1
    assert env.scene.distance(people) == pytest.approx([-0.25] * 5)
    env.reset(seed=1, options={"targets": people[::-1]})
    assert env.scene.distance(people) == pytest.approx([-0.25] * 5)
    assert [target.radius for target in env.resolved_scenario().targets] == [0.25] * 5


def test_a_rollout_marks_the_tracks_of_drone_0():
    marks = fly(scenario(still((2, 0, 1)), duration=1))["marks"][-1]
    assert marks[marks[:, 0] == 2, 2:5] == pytest.approx(np.array([[2, 0, 1]]), abs=0.15)
