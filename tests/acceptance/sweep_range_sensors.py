"""Flights by range sensors, with nothing told of any obstacle: the figures of docs/navigation.md."""

import numpy as np
import pytest
from clutter import clutter
from support import arrivals, arrivals_in, measure
from sweep_navigation import KINDS, LSC_DR, instances, report
from sweep_worlds import FILES, crossing, needs_worlds

import flockopt

FIRST_SEED = 6000
FIRST_SEED_IN_3D = 6100
# Seconds that each course takes when its obstacles are told, under occlusion and noise.
TOLD = {"doorway": 18.1, "corridor": 19.3, "pocket": 20.6, "maze": 30.2, "thicket": 26.9, "pursuit": 32.0}


@pytest.mark.parametrize("name", TOLD)
def test_each_course_by_lidar(name):
    times, contacts = arrivals(flockopt.load_scenario(name, range_sensor="lidar"), None, 50, FIRST_SEED, 10)
    assert report(f"{name} by lidar", times, contacts) >= 48
    assert np.nanmean(times) <= 1.3 * TOLD[name]


@pytest.mark.skipif(not LSC_DR.is_dir(), reason=f"{LSC_DR} is absent")
def test_the_lsc_dr_instances_by_lidar():
    finished = 0
    for kind in KINDS:
        finished += report(f"{kind} by lidar", *arrivals_in(list(instances(kind, range_sensor="lidar"))))
    assert finished >= 85


@pytest.mark.parametrize(("sensor", "least"), [("lidar-3d", 47), ("depth", 45)])
def test_the_house(sensor, least):
    flights = arrivals(flockopt.load_scenario("house", range_sensor=sensor), None, 50, FIRST_SEED_IN_3D, 3)
    assert report(f"house by {sensor}", *flights) >= least


@needs_worlds
@pytest.mark.filterwarnings("ignore:.*nothing is downloaded")
@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(("sensor", "least"), [("lidar-3d", 47), ("depth", 45)])
def test_a_public_world(sensor, least, name):
    flights = arrivals(flockopt.load_scenario(crossing(name), range_sensor=sensor), None, 50, FIRST_SEED_IN_3D, 3)
    assert report(f"{name} by {sensor}", *flights) >= least


def test_watching_the_hall_by_lidar():
    coverage = [measure("hall", seed=FIRST_SEED + seed, range_sensor="lidar")["coverage"] for seed in range(20)]
    print(f"hall by lidar: coverage {np.mean(coverage):.3f}")
    assert np.mean(coverage) >= 0.95


@pytest.mark.parametrize("name", ["doorway", "pocket"])
def test_one_drone_by_multiranger(name):
    source = flockopt.load_scenario(name, range_sensor="multiranger", num_drones=1)
    assert report(f"{name} by multiranger", *arrivals(source, None, 50, FIRST_SEED)) >= 45


@pytest.mark.parametrize("sensor", [None, "lidar", "lidar-3d", "depth", "multiranger"])
@pytest.mark.parametrize("controller", ["direct", "dmpc"])
def test_nothing_that_stands_still_is_touched(controller, sensor):
    flights = [flockopt.load_scenario(clutter(FIRST_SEED + seed), range_sensor=sensor) for seed in range(20)]
    assert [arrivals_in(flights[turned::2], controller)[1] for turned in (0, 1)] == [0, 0]
