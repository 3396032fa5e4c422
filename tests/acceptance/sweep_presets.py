"""A thousand seeds under each preset and at 125 ms of latency, run by `make acceptance`."""

import gymnasium as gym
import numpy as np
import pytest

import flockopt

CONDITIONS = {"mocap": {"preset": "mocap"}, "lighthouse": {"preset": "lighthouse"}, "late": {"latency": 0.125}}
SEEDS, BATCH = 1000, 100
REST = 2.0  # s; a batch of swaps ends once every drone has stayed at its goal for this long


def fly_batch(scenario, name, first_seed):
    """For each of `BATCH` seeds: contacts, least clearance, whether it ended in place, and the slot error."""
    source = flockopt.load_scenario(scenario, on_collision="continue")
    env = gym.make_vec(f"flockopt/{source.task.title()}-v0", BATCH, scenario=source, physics="fast", threads=1)
    policy, (observation, _) = flockopt.make_controller(name, env), env.reset(seed=first_seed)
    policy.reset(first_seed)
    clearance, errors, rested = np.full(BATCH, np.inf), [], 0.0
    for _ in range(round(source.duration / policy.team.dt)):
        observation, *_, info = env.step(policy(observation))
        clearance, arrived = np.minimum(clearance, info["clearance"]), info["max_slot_error"] < source.tolerance
        errors.append(info["slot_error"])
        rested = rested + policy.team.dt if arrived.all() else 0.0
        if source.task == "navigate" and rested > REST:
            break
    env.close()
    return info["collisions"], clearance, arrived, np.sqrt(np.mean(np.square(errors[len(errors) // 3 :]), axis=0))


@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize("name", ["forest", "moving-obstacles", "swap"])
def test_no_contact_in_a_thousand_seeds(name, condition):
    scenario = flockopt.load_scenario(name, **CONDITIONS[condition], **({"num_drones": 16} if name == "swap" else {}))
    batches = [fly_batch(scenario, scenario.controller, seed) for seed in range(0, SEEDS, BATCH)]
    contacts, clearance, arrived, _ = np.concatenate(batches, axis=1)
    print(
        f"{name}, {condition}: contacts in seeds {np.flatnonzero(contacts).tolist()}, "
        f"least gap {1e3 * clearance.min():.0f} mm (seed {clearance.argmin()}), {arrived.mean():.1%} end in place"
    )
    assert not contacts.any()
    assert name != "swap" or arrived.mean() >= 0.95


@pytest.mark.parametrize(("preset", "bound"), [(None, 0.001), ("mocap", 0.01), ("lighthouse", 0.05)])
@pytest.mark.parametrize("name", ["barrier", "admm"])
def test_tracking_in_open_air(name, preset, bound):
    contacts, _, _, errors = fly_batch(flockopt.load_scenario("open", preset=preset), name, 0)
    print(
        f"{name}, {preset or 'exact'}: slot error {1e3 * np.median(errors):.2f} mm in the median, "
        f"{1e3 * errors.mean():.2f} mm in the mean, over {1e3 * bound:.0f} mm in {np.sum(errors > bound)} seeds"
    )
    assert not contacts.any()
    assert errors.mean() <= bound
