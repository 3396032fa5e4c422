"""The rules by which people are predicted and schedules are kept, one at a time."""

from types import SimpleNamespace

import numpy as np
import pytest
from support import scenario

import flockopt
from flockopt.controllers.motion.obstacles import Neighbors
from flockopt.controllers.navigation.people import schedules
from flockopt.controllers.navigation.people.prediction import People
from flockopt.controllers.navigation.people.space_time import STEPS, PredictedObstacle
from flockopt.controllers.navigation.records import Drone, Track
from flockopt.controllers.navigation.settings import make_settings
from flockopt.patches import ENDLESS

TEAM = flockopt.Team(task="navigate", num_drones=2, edges=None, sensing_range=3.0)
SETTINGS = make_settings(TEAM, 0.03, TEAM.radius, 0.0)
TIMES = np.linspace(0, 20, STEPS)


def straight_on(start, heading):
    return start + np.outer(np.arange(1, 100) * 0.15, heading)


def show(people, time, x=None, speed=0.5, watcher=(0, 9, 1)):
    """Let a drone at `watcher` see a person at `x` who walks along that axis, or nobody."""
    drone, tracks = Drone.zeros(1)[0], Track.zeros(1)
    drone["time"], drone["position"], drone["track_count"] = time, watcher, x is not None
    tracks["center"], tracks["velocity"], tracks["stamp"] = (x or 0, 0, 1), (speed, 0, 0), time
    tracks["radius"], tracks["half_size"] = 0.2, (0, 0, ENDLESS)
    people.update(drone, tracks)


def watched(start=0.0, begin=0.0, people=None):
    """A person who has been seen to walk a metre along x, in two seconds."""
    people = people or People(SETTINGS)
    for time in np.arange(0, 2.01, 0.125):
        show(people, begin + time, start + 0.5 * time)
    return people


def test_a_guess_fades_with_time_but_never_to_nothing():
    costs = watched().discs(straight_on, 2 + TIMES)[0].costs
    assert costs[-1] == pytest.approx(0.2 * costs[1], rel=0.1)


def test_a_person_may_turn_back_where_its_trail_ends():
    discs = watched().discs(straight_on, 2 + TIMES)
    in_a_second = np.searchsorted(TIMES, 1.0)
    assert any(disc.costs[in_a_second] > 0 and disc.centers[in_a_second, 0] < 0.6 for disc in discs)


@pytest.mark.parametrize(("distance", "is_expected"), [(0.8, False), (2.0, True)])
def test_a_person_is_given_up_only_where_the_drone_would_surely_sense_it(distance, is_expected):
    people = watched()
    show(people, 4.0, watcher=(2, distance, 1))
    assert bool(people.discs(straight_on, 4 + TIMES)) == is_expected


def test_a_person_who_comes_onto_an_old_trail_takes_it_over():
    people = watched(start=-1.1, begin=10, people=watched())
    assert len(people.walks) == 1
    assert np.ptp(people.walks[0].trail[:, 0]) > 1.9


@pytest.fixture
def pair():
    """The schedules of two drones that are close together, of which the second has announced that it will wait."""
    env = flockopt.make_env(scenario([[0, 0], [0.3, 0]], network={"range": 3}), physics="fast")
    planner = flockopt.make_controller("direct", env, safety=False, planner=True)
    observation = env.reset(seed=0)[0]
    planner(observation)
    plans = schedules.Schedules(planner._channel("schedules"), SETTINGS, observation)
    record = plans.flood.table.records[0, 1]
    record[:] = [1, 0, *schedules._knots(np.tile([0.3, 0.0], (STEPS, 1))).ravel()]
    plans.flood.table.arrived[0, 1] = 1
    drone = planner._state.drones[0]
    others = lambda: plans._others(drone, 0, TIMES, Neighbors.of(observation))  # noqa: E731
    return SimpleNamespace(plans=plans, record=record, drone=drone, others=others)


def test_a_waiting_drone_may_be_planned_through_unless_it_cannot_make_way(pair):
    (waiting,) = pair.others()
    pair.record[schedules._FIRM] = 1
    (firm,) = pair.others()
    assert 0 < waiting.costs[-1] < 0.1 * waiting.costs[0]
    assert firm.costs[-1] == waiting.costs[0]


def test_a_drone_replans_at_once_when_the_one_beside_it_cannot_make_way(pair):
    assert not pair.plans._is_pressed(pair.drone, 0)
    pair.record[schedules._FIRM] = 1
    assert pair.plans._is_pressed(pair.drone, 0)


@pytest.mark.parametrize(("aside", "is_firm"), [(0.05, True), (0.2, False)])
def test_a_schedule_that_runs_into_another_is_announced_as_firm(aside, is_firm):
    other = PredictedObstacle(np.zeros((STEPS, 2)), np.ones(STEPS), SETTINGS.spacing, 0.1, 0.5, False)
    assert schedules._meets(np.column_stack([TIMES - 10, np.full(STEPS, aside)]), other) == is_firm
