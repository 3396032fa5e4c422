"""The builder of observations, against the simulator's own sensing."""

import numpy as np
import pytest

import flockopt
from flockopt.envs import FlockEnv

TEAM = flockopt.Team(task="navigate", num_drones=2, edges=((0, 1),), max_links=1)
PLACES = np.array([[0.0, 0, 1], [1, 0, 1]])


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("forest", {}),
        ("doorway", {"range": 1.0, "max_links": 2}),
        ("airspace", {}),
        ("open", {"target_range": 1.0}),
        ("payload", {}),
        ("silent", {}),
    ],
)
def test_it_builds_what_the_simulator_senses(name, settings):
    env = FlockEnv(name, physics="fast", **settings)
    policy = flockopt.make_controller(flockopt.bench.flights.pairing.default_controller(env.scenario), env)
    obs = env.reset(seed=1)[0]
    scenario = env.resolved_scenario()
    extents = [
        {key: each[key] for key in ("shape", "radius", "size") if key in each}
        for each in scenario.to_dict().get("obstacles", [])
    ]
    builder = flockopt.ObservationBuilder(env.team, offset=obs["offset"], link_range=scenario.network.range)
    given = [key for key in ("weight", "demand", "demand_velocity", "bounds_low", "bounds_high") if key in obs]
    for step in range(200):
        state = env.state
        obstacles = [
            extent | {"center": center} for extent, center in zip(extents, state.obstacle_position, strict=True)
        ]
        built = builder.observation(
            state.time,
            state.position,
            state.velocity,
            targets=state.target_position,
            target_velocity=state.target_velocity,
            obstacles=obstacles,
            **{key: obs[key] for key in given},
        )
        assert built.keys() == obs.keys()
        for key in obs.keys() - {"obstacle_velocity"} if step % 20 == 19 else ():
            assert built[key].dtype == obs[key].dtype
            np.testing.assert_allclose(built[key], obs[key], atol=1e-4, err_msg=f"{key} in step {step}")
        obs = env.step(policy(obs))[0]


def test_velocities_are_estimated_from_positions_and_a_jump_is_no_motion():
    builder = flockopt.ObservationBuilder(TEAM)
    for time in np.arange(30) / 48:
        obs = builder.observation(time, PLACES + time * np.array([0.3, 0, 0]), targets=PLACES - time * 0.1)
    np.testing.assert_allclose(obs["velocity"], [[0.3, 0, 0]] * 2, atol=1e-4)
    np.testing.assert_allclose(obs["target_center_velocity"], -0.1, atol=1e-4)
    assert not builder.observation(30 / 48, PLACES, targets=PLACES + 5)["target_center_velocity"].any()


def test_unseen_targets_inactive_drones_and_moving_obstacles():
    builder = flockopt.ObservationBuilder(TEAM, obstacles=[{"shape": "cylinder", "center": [0, 0.9], "radius": 0.1}])
    ball = {"shape": "sphere", "center": [0, -0.5, 1], "radius": 0.2, "velocity": [0, 1, 0]}
    first, second = builder.rows(0.0, PLACES, targets=[[np.nan] * 3, [2, 2, 1]], obstacles=[ball], active=[1, 0])
    assert (first["target_count"], second["target_count"]) == (0, 1) and first["link_id"].tolist() == [-1]
    np.testing.assert_allclose(first["obstacle_distance"][:3], [0.3, 0.8, 0])
    assert first["obstacle_velocity"][0].tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"position": PLACES[:1]}, r"position must have shape \(2, 3\)"),
        ({"position": [[0, 0, 1], [np.nan, 0, 1]]}, r"position\[1\] must be finite"),
        ({"targets": [1, 2, 3]}, r"targets must have shape \(K, 3\)"),
        ({"bounds_lo": 0}, "Did you mean 'bounds_low'"),
        ({"active": [1, 1, 1]}, "active must have shape"),
        (
            {"obstacles": [{"shape": "box", "center": [0, 0, 0], "radius": 1}]},
            "obstacle 0: a box takes center and size",
        ),
        ({"obstacles": [{"shape": "sphere", "center": [0, 0], "radius": 1}]}, "center must be three"),
        ({"obstacles": [{"shape": "sphere", "center": [0, 0, 0], "radius": -1}]}, "radius must be positive"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, message):
    with pytest.raises(flockopt.InputError, match=message):
        flockopt.ObservationBuilder(TEAM).observation(**{"time": 0.0, "position": PLACES} | arguments)
