"""A thousand seeds under each preset and at 125 ms of latency, run by `make acceptance`."""

import gymnasium as gym
import numpy as np
import pytest

import flockopt
from flockopt.bench.flights.pairing import default_controller

CONDITIONS = {"mocap": {"preset": "mocap"}, "lighthouse": {"preset": "lighthouse"}, "late": {"latency": 0.125}}
SEEDS, BATCH = 1000, 100
REST = 2.0  # s; a batch of swaps ends once every drone has stayed at its goal for this long


def fly_batch(scenario, name, first_seed, planner=None):
    """For each of `BATCH` seeds: contacts, least clearance, whether it ended in place, and the slot error."""
    source = flockopt.load_scenario(scenario, on_collision="continue")
    env = gym.make_vec(f"flockopt/{source.task.title()}-v0", BATCH, scenario=source, physics="fast", threads=1)
    policy, (observation, _) = flockopt.make_controller(name, env, planner=planner), env.reset(seed=first_seed)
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


@pytest.mark.parametrize("name", ["forest", "swap", "doorway"])
def test_no_contact_in_a_thousand_seeds_under_the_firmware(name):
    scenario = flockopt.load_scenario(name, preset="crazyflie")
    batches = [fly_batch(scenario, default_controller(scenario), 5000 + seed) for seed in range(0, SEEDS, BATCH)]
    contacts, clearance, arrived, _ = np.concatenate(batches, axis=1)
    print(f"{name}, crazyflie: least gap {1e3 * clearance.min():.0f} mm, {arrived.mean():.1%} end in place")
    assert not np.flatnonzero(contacts).tolist()


@pytest.mark.parametrize("speed", [1.0, 1.4])
def test_the_filter_alone_keeps_two_centimetres_though_the_drone_stops_late(speed):
    scenario = flockopt.Scenario(
        task="navigate",
        duration=10,
        drones={"start": [[0, 0, 1]], "max_speed": speed, "sensing_range": 2},
        targets=[{"waypoints": [[0, 12, 0, 1]]}],
        obstacles=[{"shape": "cylinder", "center": [6, 0], "radius": 0.3}],
        conditions={"estimator_ignores_drag": True},
        preset="crazyflie",
    )
    clearance = fly_batch(scenario, "direct", 5000, planner=False)[1]
    print(f"at {speed} m/s: least gap {1e3 * clearance.min():.0f} mm")
    assert clearance.min() >= 0.02


@pytest.mark.parametrize(
    ("preset", "bound"), [(None, 0.001), ("mocap", 0.01), ("lighthouse", 0.05), ("crazyflie", 0.012)]
)
@pytest.mark.parametrize("name", ["barrier", "admm"])
def test_tracking_in_open_air(name, preset, bound):
    contacts, _, _, errors = fly_batch(flockopt.load_scenario("open", preset=preset), name, 0)
    print(
        f"{name}, {preset or 'exact'}: slot error {1e3 * np.median(errors):.2f} mm in the median, "
        f"{1e3 * errors.mean():.2f} mm in the mean, over {1e3 * bound:.0f} mm in {np.sum(errors > bound)} seeds"
    )
    assert not contacts.any()
    assert errors.mean() <= bound
    assert preset != "crazyflie" or np.median(errors) >= 0.004
