"""Feeds seeded, misshapen and non-finite observations to every controller. Run it under NUMBA_BOUNDSCHECK=1 too.

A spoiled observation must be refused with one of flockopt's errors and change nothing, or else give a finite action.
"""

import copy

import numpy as np

import flockopt

SCENARIOS = {"forest": {}, "fenced": {}, "maze": {"known_map": True}, "payload": {}, "hall": {}, "matching": {}}
VALUES = (np.nan, np.inf, -np.inf, 1e38, -1e12, 1e6, -7, 2, 300, 0.5)
TRIES = 16


def spoil(obs, rng):
    key = rng.choice(sorted(obs))
    rows, kind = obs[key].astype(float), rng.integers(7)
    axis = rng.integers(rows.ndim)
    if kind == 0:
        return {name: value for name, value in obs.items() if name != key}
    if kind == 1:
        rows = np.delete(rows, 0, axis)
    elif kind == 2:
        rows = np.repeat(rows, 2, axis)
    elif kind == 3:  # a whole list grows
        group = key.partition("_")[0]
        return obs | {name: np.repeat(obs[name], 3, 1) for name in obs if name.startswith(group) and obs[name].ndim > 1}
    else:
        rows.flat[rng.integers(rows.size)] = rng.choice(VALUES)
    return obs | {key: rows}


def try_controller(policy, env, rng):
    refused, obs = 0, env.reset(seed=0)[0]
    for _ in range(TRIES):
        trial, expected = copy.deepcopy(policy), policy(obs)
        try:
            action = trial(spoil(obs, rng))
            assert action.shape == expected.shape and np.linalg.norm(action, axis=1).max() <= 1 + 1e-6
        except flockopt.FlockoptError:
            refused += 1
            assert np.array_equal(trial(obs), expected)
        obs = env.step(expected)[0]
    return refused


def main(once=False):
    """With `once`, a controller flies only the first scenario that it can."""
    rng, flown, refused = np.random.default_rng(0), set(), 0
    for scenario, keys in SCENARIOS.items():
        env = flockopt.make_env(scenario, physics="fast", **keys)
        for name in sorted(set(flockopt.list_controllers()) - (flown if once else set())):
            try:
                policy = flockopt.make_controller(name, env)
            except flockopt.PairingError:
                continue
            print(scenario, name, flush=True)
            refused += try_controller(policy, env, rng)
            flown.add(name)
    assert flown == set(flockopt.list_controllers())
    assert refused > TRIES


if __name__ == "__main__":
    main()
