import numpy as np
import pytest

import flockopt


def random_scenario(rng):
    def maybe(odds=0.3, **keys):
        return keys if rng.random() < odds else {}

    def path():
        times = np.cumsum(rng.uniform(0.7, 3, rng.integers(1, 6))) - 1
        return [[t, *rng.uniform(-3, 3, 2), rng.uniform(0.3, 2)] for t in times]

    def obstacle():
        shape = str(rng.choice(["cylinder", "sphere", "box"]))
        extent = {"size": rng.uniform(0.01, 1, 3).tolist()} if shape == "box" else {"radius": rng.uniform(0.01, 0.6)}
        return {
            "shape": shape,
            **extent,
            **[{"waypoints": path()}, {"center": path()[0][1:]}, {"count": 2, "speed": 0.5}][rng.integers(3)],
        }

    task, size = str(rng.choice(["track", "navigate", "allocate"])), int(rng.integers(1, 10))
    patterned = [{"pattern": str(rng.choice(["flock", "ring", "opposite", "shuffle"])), "climb": 0.3}]
    graph = [{"graph": "line"}, {"graph": "random"}, {"graph": "complete"}, {"range": rng.uniform(0.3, 3)}][
        rng.integers(4)
    ]
    extras = {
        "track": {},
        "navigate": {"cohesion": rng.choice([0, 0.3, 20])} | maybe(bounds={"waypoints": path(), "size": [3, 3, 1]}),
        "allocate": maybe(0.7, demand={"waypoints": path()}),
    }
    return flockopt.Scenario(
        task=task,
        duration=2,
        on_collision="continue",
        drones={
            "count": size,
            "planar": bool(rng.integers(2)),
            "max_speed": rng.uniform(0.1, 6),
            "sensing_range": rng.uniform(0.4, 3),
        }
        | maybe(target_range=rng.uniform(0.2, 3)),
        network=graph
        | {"rounds": int(rng.integers(1, 12))}
        | maybe(loss=rng.choice([0.3, 1]))
        | maybe(delay=0.07)
        | maybe(outages=[{"drone": int(rng.integers(size)), "start": 0.5, "end": 1.5}]),
        conditions=maybe(wind=[3, -2], gust=2)
        | maybe(position_noise=0.02, target_noise=0.2)
        | maybe(downwash=True, ground_effect=True)
        | maybe(geofence=[[-9, -9], [9, 9]]),
        targets=patterned if rng.random() < 0.4 else [{"waypoints": path()} for _ in range(rng.integers(1, 12))],
        obstacles=[obstacle() for _ in range(rng.integers(0, 5))],
        **extras[task],
    )


@pytest.mark.thinned(every=10)
@pytest.mark.parametrize("seed", range(60))
def test_random_scenarios_stay_finite_and_inside_their_spaces(seed):
    rng = np.random.default_rng(seed)
    env = flockopt.make_env(random_scenario(rng), physics="pybullet" if seed % 4 == 0 else "fast")
    flown = 0
    for name in rng.permutation(flockopt.list_controllers()).tolist():
        try:
            policy = flockopt.make_controller(name, env, safety=bool(rng.integers(2)))
        except flockopt.PairingError:
            continue
        observation, truncated = env.reset(seed=seed)[0], False
        while not truncated:
            action = policy(observation)
            assert action in env.action_space
            observation, reward, _, truncated, info = env.step(action)
            assert np.isfinite([reward, info["clearance"]]).all()
            anybody = observation["active"].any()  # a team that has wholly dropped out has no error
            assert (np.isfinite([info["slot_error"], info["center_error"]]) == anybody).all()
        assert observation in env.observation_space
        if (flown := flown + 1) == 4:
            break
    assert flown == 4
