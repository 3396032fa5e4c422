"""The sweeps behind the figures of docs/maps.md, run by `make acceptance`. Each prints what it measured.

The public worlds are not part of flockopt. FLOCKOPT_WORLDS names a folder, by default ../shared/worlds, that holds
`aws-warehouse` (github.com/aws-robotics/aws-robomaker-small-warehouse-world), `turtlebot3` (the folder
turtlebot3_gazebo of github.com/ROBOTIS-GIT/turtlebot3_simulations) and `barn` (two worlds of
github.com/Daffan/the-barn-challenge).
"""

import os
import time
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, arrivals

import flockopt
from flockopt import bench
from flockopt.envs import convert_map

WORLDS = Path(os.environ.get("FLOCKOPT_WORLDS", ROOT.parent / "shared/worlds"))
FILES = {
    "warehouse": WORLDS / "aws-warehouse/worlds/small_warehouse.world",
    "turtlebot3": WORLDS / "turtlebot3/worlds/turtlebot3_house.world",
}
FIRST_SEED = 7000
needs_worlds = pytest.mark.skipif(not WORLDS.is_dir(), reason=f"{WORLDS} is absent")
pytestmark = pytest.mark.filterwarnings("ignore:.*nothing is downloaded")


def crossing(name):
    """As `flockopt convert` writes it, but with new starts and goals for each seed."""
    room = convert_map(FILES[name]).conditions.geofence
    return flockopt.Scenario(
        task="navigate",
        duration=120,
        obstacles=[{"file": FILES[name]}],
        drones={"count": 5, "planar": False},
        network={"range": 3},
        conditions={"geofence": room},
    )


def finished(label, scenario, seeds):
    times, contacts = arrivals(scenario, None, seeds, FIRST_SEED, 10)
    done = np.isfinite(times)
    late = (FIRST_SEED + np.flatnonzero(~done)).tolist()
    print(f"{label}: {done.sum()} of {seeds} in a mean of {times[done].mean():.1f} s, not {late}; {contacts} contacts")
    assert contacts == 0
    return done.sum()


@needs_worlds
@pytest.mark.parametrize("name", FILES)
def test_five_drones_that_are_told_no_map_cross_a_public_world(name):
    assert finished(name, crossing(name), 50) >= 48


@needs_worlds
@pytest.mark.parametrize("number", [6, 299])
def test_one_drone_passes_barn(number):
    scenario = flockopt.Scenario(
        task="navigate",
        duration=60,
        obstacles=[{"file": WORLDS / f"barn/world_{number}.world"}],
        drones={"start": [[-2.25, 3, 0.3]]},
        targets=[{"waypoints": [[0, -2.25, 13, 0.3]]}],
    )
    assert finished(f"BARN {number}", scenario, 1) == 1


def test_the_turned_maze():
    assert finished("maze at 30 degrees", flockopt.load_scenario("maze", **{"course.yaw": 30}), 50) >= 48


@needs_worlds
def test_watch_keeps_its_targets_in_the_warehouse(tmp_path):
    """With the ranges, noise and speed of `hall`."""
    walkers = [{"pattern": "stroll", "speed": 0.3}]
    noise = {"target_noise": 0.05, "detection": 0.9}
    scenario = convert_map(FILES["warehouse"], task="watch", targets=walkers, sensing_range=1.5, **noise)
    options = {"seeds": 20, "first_seed": FIRST_SEED, "physics": "fast", "safety": [True], "workers": 1}
    episodes = bench.benchmark([scenario], ["watch"], tmp_path, **options).episodes
    coverage = [episode["coverage"] for episode in episodes]
    contacts = sum(episode["collisions"] for episode in episodes)
    print(
        f"watch in the warehouse: {np.mean(coverage):.1%} in sight, at least {min(coverage):.1%}; {contacts} contacts"
    )
    assert np.mean(coverage) >= 0.95 and not contacts


@needs_worlds
def test_loading_the_warehouse():
    flockopt.make_env(crossing("turtlebot3"), physics="fast").reset(seed=0)  # which loads the kernels
    began = time.process_time()
    flockopt.make_env(crossing("warehouse"), physics="fast").reset(seed=0)
    print(f"the warehouse is converted, read again and reset in {(seconds := time.process_time() - began):.2f} s")
    assert seconds < 3
