"""The figures of docs/deciding.md for `watch` and `assign` with no leader, on 100 seeds each."""

import time
from functools import cache

import numpy as np
import pytest

import flockopt
from flockopt.bench.flights.batch import fly_batch
from flockopt.bench.flights.pairing import Pairing
from flockopt.envs import FlockVectorEnv

SEEDS = range(5000, 5100)
PAPERS = ["barrier", "finite-time", "projection", "gradient-tracking"]
BAD_LINKS = {"loss": 0.3, "delay": 0.1}


@cache
def flown(name, controller, **settings):
    """The mean of each metric over the flights that have it."""
    episodes = fly_batch(Pairing(name, controller, True, None, settings), SEEDS, "fast")
    keys = ("success", "collisions", "coverage", "assignment_ratio", "bytes_per_second")
    columns = {key: [each.metrics[key] for each in episodes if each.metrics.get(key) is not None] for key in keys}
    shown = {key: f"{np.mean(own):.4f} ± {np.std(own) / len(own) ** 0.5:.4f}" for key, own in columns.items() if own}
    print(name, controller, settings, shown, flush=True)
    assert not any(columns["collisions"])
    return {key: np.mean(own) for key, own in columns.items() if own}


@pytest.mark.parametrize("method", [*PAPERS, "admm"])
def test_a_method_comes_within_two_points_of_the_leader_when_outnumbered(method):
    assert flown("outnumbered", method)["coverage"] >= flown("outnumbered", "watch")["coverage"] - 0.02


def test_the_best_method_does_so_on_a_scarce_radio():
    best = max(flown("scarce", method)["coverage"] for method in ("finite-time", "projection"))
    assert best >= flown("scarce", "watch")["coverage"] - 0.02


def lost_with_a_tenth(method, gain):
    tenth = flockopt.make_controller(method, flockopt.make_env("scarce"), safety=False).gains[gain] / 10
    return flown("scarce", method)["coverage"] - flown("scarce", method, **{gain: tenth})["coverage"]


def test_a_tenth_of_the_gain_loses_ten_points_on_a_scarce_radio():
    assert lost_with_a_tenth("gradient-tracking", "alpha") >= 0.1


@pytest.mark.parametrize(("method", "gain"), [("projection", "rate"), ("admm", "penalty")])
def test_other_methods_lose_less_but_beyond_doubt(method, gain):
    assert lost_with_a_tenth(method, gain) >= 0.03


@pytest.mark.parametrize("name", ["outnumbered", "scarce"])
def test_talking_pays(name):
    silent = max(flown(name, rival)["coverage"] for rival in ("local", "cmommt"))
    assert min(flown(name, talker)["coverage"] for talker in ("finite-time", "flood")) >= silent + 0.05


def late_coverage(drone, lost_at):
    """From 20 s on, on a fifth of the seeds."""
    seeds = list(SEEDS[drone::5])
    envs = FlockVectorEnv(len(seeds), "outnumbered", threads=1, outages=[{"drone": drone, "start": lost_at}])
    policy, obs = flockopt.make_controller("finite-time", envs), envs.reset(seed=seeds)[0]
    policy.reset(seeds)
    coverage = []
    for _ in range(envs.max_steps - 1):
        obs, _, terminated, _, info = envs.step(policy(obs))
        assert not terminated.any()
        coverage.append(info["coverage"].mean())
    return np.mean(coverage[20 * 48 :])


def test_a_team_that_loses_any_drone_does_as_well_as_one_that_began_without_it():
    lost, never_there = ([late_coverage(drone, time) for drone in range(5)] for time in (10, 0))
    print("after a loss", np.round(lost, 4), np.mean(lost), "without", np.round(never_there, 4), np.mean(never_there))
    assert np.mean(lost) >= np.mean(never_there) - 0.02


@pytest.mark.parametrize("method", ["admm", "finite-time", "projection"])
def test_the_matching_is_nearly_the_cheapest(method):
    good = flown("matching", method)
    assert good["success"] >= 0.95 and good["assignment_ratio"] <= 1.03
    assert flown("matching", method, **BAD_LINKS)["success"] >= 0.9


def test_flooding_matches_too_and_silence_does_not():
    assert flown("matching", "flood")["success"] >= 0.95 > flown("matching", "local")["success"]


@pytest.mark.parametrize("name", ["hall", "matching"])
def test_a_hundred_drones_send_no_more_than_ten_or_fifty(name):
    """How many tracks are relayed varies with the flight. It also prints the speed, which depends on the machine."""

    def bytes_per_second(drones, method):
        settings = {"num_drones": drones, "course.targets": 50}
        flockopt.fly(name, method, physics="fast", duration=0.5, **settings)
        began = time.process_time()
        metrics = flockopt.fly(name, method, physics="fast", duration=8, **settings).metrics
        speed = 8 / (time.process_time() - began)
        print(name, method, drones, f"{speed:.1f} times real time", metrics["coverage"], metrics["bytes_per_second"])
        return metrics["bytes_per_second"]

    for method in ("admm", "finite-time"):
        assert bytes_per_second(100, method) <= 1.15 * min(bytes_per_second(drones, method) for drones in (10, 50))
