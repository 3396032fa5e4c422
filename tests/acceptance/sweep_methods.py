"""The scenarios in which the methods differ, over many seeds, with the planner and the filter."""

import gymnasium as gym
import numpy as np
import pytest

import flockopt
from flockopt import bench
from flockopt.bench.flights.batch import fly_batch
from flockopt.bench.flights.pairing import Pairing

SEEDS = 12
OPTIMIZERS = [
    *("barrier", "adaptive-barrier", "finite-time", "projection", "graph-qp"),
    *("gradient-tracking", "extra", "nids", "push-pull", "admm", "consensus"),
]


def slot_errors(scenario, name):
    """Each seed's RMS slot error over the last two thirds, having asserted that nothing collided."""
    envs = gym.make_vec("flockopt/Track-v0", SEEDS, scenario=scenario, physics="fast", on_collision="continue")
    controller, observation, errors = flockopt.make_controller(name, envs), envs.reset(seed=100)[0], []
    for _ in range(30 * 48):
        observation, *_, info = envs.step(controller(observation))
        errors.append(info["slot_error"])
    assert not info["collisions"].any()
    rms = np.sqrt(np.mean(np.square(errors[480:]), axis=0))
    print(f"{scenario}, {name}: mean {1e3 * rms.mean():.1f} mm, worst {1e3 * rms.max():.1f} mm")
    return rms


def test_finite_time_is_five_times_better_than_consensus_on_unequal_weights():
    ours = slot_errors("unequal", "finite-time")
    assert ours.max() < 0.01
    assert (slot_errors("unequal", "consensus") > 5 * ours).all()


@pytest.mark.parametrize("name", ["projection", "adaptive-barrier", "admm"])
def test_fenced_is_flown_within_a_centimetre(name):
    assert slot_errors("fenced", name).max() < 0.01


def flown(scenario, name, seeds, safety=True, **settings):
    episodes = fly_batch(Pairing(scenario, name, safety, None, settings), range(1000, 1000 + seeds), "fast")
    return {key: np.array([episode.metrics[key] for episode in episodes]) for key in episodes[0].metrics}


def test_silent_is_flown_within_five_centimetres_once_neighbours_sense_each_other():
    assert flown("silent", "barrier", 100, arrange="formation")["slot_error"].max() < 0.05
    assert flown("silent", "barrier", 100)["success"].all()


def test_the_bare_barrier_passes_the_boulders():
    flights = flown("boulders", "barrier", 100, safety=False)
    assert not flights["collisions"].any()
    assert flights["success"].mean() >= 0.8


def test_finite_time_predicts_its_way_through_bad_links():
    assert flown("lossy", "finite-time", 100)["slot_error"].mean() < 0.002


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_an_hour_wears_no_optimizer(name):
    envs = gym.make_vec(
        "flockopt/Track-v0", 8, scenario="fenced", physics="fast", duration=3601, on_collision="continue"
    )
    controller, observation, errors = flockopt.make_controller(name, envs, safety=False), envs.reset(seed=100)[0], []
    for _ in range(3600 * 48):
        observation, *_, info = envs.step(controller(observation))
        errors.append(info["slot_error"])
    first, last = (np.sqrt(np.mean(np.square(part), axis=0)).mean() for part in (errors[960:2880], errors[-1920:]))
    print(f"{name}: {1e3 * first:.1f} mm after a minute, {1e3 * last:.1f} mm after an hour")
    assert last <= 1.5 * first


@pytest.mark.parametrize("scenario", ["open", "lossy"])
@pytest.mark.filterwarnings("ignore:.*gain_ranges")
def test_no_method_is_three_times_better_tuned_than_with_its_defaults(scenario, tmp_path):
    methods = [*OPTIMIZERS, "directed-tracking", "identical-hessian", "allocation"]
    found = bench.tune([scenario], methods, tmp_path, trials=17, seeds=3, workers=1)
    ratios = {each["controller"]: round(each["default_value"] / each["value"], 2) for each in found}
    print(scenario, ratios)
    assert max(ratios.values()) < 3
