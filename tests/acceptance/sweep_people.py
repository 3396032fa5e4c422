"""The figures of docs/people.md.

The recorded crowds are looked for in the folder FLOCKOPT_CROWDS: the files of experiments/pedestrians/raw/raw/all_data
in github.com/StanfordASL/Trajectron-plus-plus. sweep_navigation.py says where the mazes are looked for.
"""

import os
import time
from pathlib import Path

import numpy as np
import pytest
from patrols import fly_among_people, patrolled
from sweep_navigation import LSC_DR, instances
from walkers import across_crowd, among_walkers

import flockopt

CROWDS = Path(os.environ.get("FLOCKOPT_CROWDS", "crowds"))
FIRST_SEED = 9000
needs_crowds = pytest.mark.skipif(not CROWDS.is_dir(), reason="FLOCKOPT_CROWDS names no folder")


def report(name, flights):
    """Returns how many flights finished, and how many touched a person. None may touch anything else."""
    times = [flight.time for flight in flights if np.isfinite(flight.time)]
    touched = [k for k, flight in enumerate(flights) if flight.with_people]
    print(f"{name}: {len(times)} of {len(flights)} finish, in {np.mean(times):.1f} s; touch a person: {touched}")
    print("do not finish:", [k for k, flight in enumerate(flights) if np.isnan(flight.time)])
    assert not any(flight.with_others for flight in flights)
    return len(times), len(touched)


@pytest.mark.parametrize(
    ("gait", "count"),
    [("mixed", 500), pytest.param("brisk", 300, marks=pytest.mark.xfail(reason="4 touch, 28 are late"))],
)
def test_random_walkers(gait, count):
    """A hundred flights cannot tell a rate of 0.5% from one of 2%."""
    sources = [among_walkers(FIRST_SEED + k, gait) for k in range(count)]
    finished, touched = report(gait, fly_among_people(sources, together=False, stay=True, worlds=25))
    assert touched <= 0.01 * count and finished >= 0.9 * count


@needs_crowds
@pytest.mark.parametrize(
    ("name", "walk_in"),
    [
        ("biwi_eth", False),
        pytest.param("biwi_eth", True, marks=pytest.mark.xfail(reason="46 have no contact")),
        ("crowds_zara02", False),
        ("crowds_zara02", True),
        ("students003", False),
        pytest.param("students003", True, marks=pytest.mark.xfail(reason="in 3, a drone is not across in 60 s")),
    ],
)
def test_recorded_crowds(name, walk_in):
    """As recorded, people appear from nowhere, at times on a drone. The test allows for that; the manual counts it."""
    rows = np.loadtxt(CROWDS / f"{name}.txt")
    sources = [across_crowd(rows, FIRST_SEED + k, walk_in) for k in range(50)]
    flights = fly_among_people(sources, together=False, worlds=25)
    finished, touched = report(f"{name}, {'walked in' if walk_in else 'as recorded'}", flights)
    hits = [(source, hit) for source, flight in zip(sources, flights, strict=True) for hit in flight.with_people[:1]]
    ages = [hit.time - source.obstacles[hit.other].waypoints[0][0] for source, hit in hits]
    print(f"seconds since they appeared: {np.round(ages, 1)}")
    assert touched - (not walk_in) * sum(age < 1 for age in ages) <= 2
    assert finished + touched >= 48


@needs_crowds
def test_a_crowd_costs_time_only_for_those_who_are_present():
    """The whole of a recording against those of its people who come in the 10 s that are flown."""
    rows = np.loadtxt(CROWDS / "biwi_eth.txt")
    paths = [(rows[rows[:, 1] == k][:, [0, 2, 3]] - [10300, 0, 0]) / [25, 1, 1] for k in np.unique(rows[:, 1])]
    paths = [path for path in paths if len(path) > 1]
    crowds = {"all": paths, "present": [path for path in paths if path[-1, 0] > 0 and path[0, 0] < 10]}
    for task in ("navigate", "watch"):
        took = {name: step_time(task, crowd) for name, crowd in crowds.items()}
        print(f"{task}: {len(paths)} people cost {took['all'] / took['present']:.2f} of {len(crowds['present'])}")
        assert took["all"] < 2 * took["present"]


def step_time(task, paths):
    starts = [[x, -5] for x in range(5)]
    people = [{"waypoints": path.tolist(), "radius": 0.25} for path in paths]
    keys = {"targets": people, "task_settings": {"standoff": 0.9}}
    if task == "navigate":
        keys = {"targets": [{"waypoints": [[0, x, 9]]} for x in range(5)]}
        keys["obstacles"] = [person | {"shape": "cylinder", "vanish": True} for person in people]
    drones = {"start": starts, "sensing_range": 3}
    source = flockopt.Scenario(task=task, drones=drones, duration=10, on_collision="continue", **keys)
    env = flockopt.make_env(source, physics="fast")
    policy = flockopt.make_controller("direct" if task == "navigate" else "watch", env)
    took = np.zeros((3, 480))
    for flight in took:
        observation = env.reset(seed=0)[0]
        for step in range(len(flight)):
            began = time.process_time()
            observation = env.step(policy(observation))[0]
            flight[step] = time.process_time() - began
    return took.min(axis=0).sum()


@pytest.mark.skipif(not LSC_DR.is_dir(), reason=f"{LSC_DR} is absent")
@pytest.mark.parametrize(
    ("kind", "speed", "least"),
    [
        ("sparse", 0.25, 30),
        ("sparse", 0.5, 29),
        ("one-lane", 0.25, 23),
        ("one-lane", 0.5, 20),
    ],
)
def test_the_patrolled_mazes(kind, speed, least):
    flights = fly_among_people([patrolled(maze, kind, speed) for maze in instances(kind)], worlds=10)
    assert report(f"{kind}, {speed} m/s", flights)[0] >= least


def test_patrol():
    env, sources = flockopt.make_env("patrol", physics="fast"), []
    for k in range(100):
        env.reset(seed=FIRST_SEED + k)
        sources.append(env.unwrapped.resolved_scenario())
    assert report("patrol", fly_among_people(sources, worlds=20))[0] >= 95
