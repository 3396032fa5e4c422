"""The scenarios in which the methods differ, over many seeds, with the planner and the filter."""

import gymnasium as gym
import numpy as np
import pytest

import flockopt

SEEDS = 12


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


def test_silent_is_flown_within_five_centimetres():
    assert slot_errors("silent", "barrier").max() < 0.05
