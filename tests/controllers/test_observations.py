"""What a controller does with an observation that does not come straight from the environment."""

import numpy as np
import pytest
import spoil_observations
from support import measure

import flockopt
from flockopt.controllers.base.rows import Rows
from flockopt.controllers.motion.obstacles import Neighbors, Obstacles
from flockopt.envs import FlockVectorEnv


def flown(name="swap", steps=60, **keys):
    env = flockopt.make_env(name, physics="fast", **keys)
    policy, observations = flockopt.make_controller("direct", env), [env.reset(seed=0)[0]]
    for _ in range(steps):
        observations.append(env.step(policy(observations[-1]))[0])
    return env.unwrapped.team, observations


def actions(team, observations, change=lambda obs: obs, name="direct"):
    policy = flockopt.make_controller(name, team)
    return np.array([policy(change(obs)) for obs in observations])


def as_long_as_sensed(obs):
    widths = {kind: obs[f"{kind}_mask"].sum(axis=1).max() for kind in ("neighbor", "obstacle")}
    return {
        key: rows[:, : widths[kind]] if (kind := key.split("_")[0]) in widths else rows for key, rows in obs.items()
    }


def nan_in_empty_slots(obs):
    return obs | {"neighbor_velocity": np.where(obs["neighbor_mask"][..., None], obs["neighbor_velocity"], np.nan)}


def tensors(obs):
    torch = pytest.importorskip("torch")
    return {key: torch.as_tensor(rows) for key, rows in obs.items()}


@pytest.mark.parametrize(
    "change",
    [
        lambda obs: {key: rows.tolist() for key, rows in obs.items()},
        lambda obs: {key: rows.astype(float) for key, rows in obs.items()},
        lambda obs: {key: np.broadcast_to(rows, rows.shape) for key, rows in obs.items()},
        lambda obs: {key: rows[:, None] if rows.ndim == 1 else rows for key, rows in obs.items()},
        lambda obs: obs | {"position": np.hstack([obs["position"], obs["velocity"]])[:, :3], "note": "mine"},
        as_long_as_sensed,
        nan_in_empty_slots,
        tensors,
    ],
    ids=["lists", "float64", "read-only", "pettingzoo", "strided", "short lists", "nan in empty slots", "tensors"],
)
def test_what_is_plainly_meant_flies_the_same(change):
    team, observations = flown(num_drones=12, sensing_range=0.6, steps=120)
    assert len({obs["neighbor_mask"].sum(axis=1).max() for obs in observations}) > 1
    assert np.array_equal(actions(team, observations, change), actions(team, observations))


def spoiled(key, index, value):
    def change(obs):
        rows = obs[key].astype(float)
        rows[index] = value
        return obs | {key: rows}

    return change


@pytest.mark.thinned
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (spoiled("target_center", (3, 0), np.nan), "target_center of drone 3 must be finite"),
        (spoiled("neighbor_velocity", (2, 0, 1), np.nan), "neighbor_velocity of drone 2"),
        (spoiled("position", (1, 2), 1e30), "position of drone 1"),
        (spoiled("link_id", (4, 0), 77), "link_id of drone 4 must be from -1 to 4"),
        (spoiled("link_id", (4, 0), 0.5), "link_id of drone 4 must hold small whole numbers"),
        (lambda obs: obs | {"velocity": obs["velocity"][:, :2]}, r"velocity has shape \(5, 2\).*\(5, 3\)"),
        (lambda obs: obs | {"link_id": obs["link_id"][:, :1]}, "link_id has 1 slots.*has 2"),
        (lambda obs: obs | {"offset": [[0, 0, 0], [0]]}, "offset must be an array of numbers"),
        (lambda obs: {key: rows for key, rows in obs.items() if key != "obstacle_center"}, "no key 'obstacle_center'"),
    ],
)
@pytest.mark.parametrize("when", [0, 40])
def test_the_rest_is_refused_and_leaves_the_controller_as_it_was(change, message, when):
    team, observations = flown("forest")
    policy, after = flockopt.make_controller("admm", team), []
    for step, obs in enumerate(observations):
        if step == when:
            with pytest.raises(flockopt.InputError, match=message):
                policy(change(obs))
        after.append(policy(obs))
    assert np.array_equal(after, actions(team, observations, name="admm"))


@pytest.mark.parametrize(("key", "value"), [("position", np.nan), ("target_position", np.inf), ("neighbor_mask", 2)])
def test_a_bad_value_is_found_in_arrays_of_the_usual_form(key, value):
    team, observations = flown("forest", steps=2)
    policy = flockopt.make_controller("admm", team)
    policy(observations[1])
    observations[2][key][3] = value
    with pytest.raises(flockopt.InputError, match=f"{key} of drone 3 must be"):
        policy(observations[2])


@pytest.mark.parametrize("worlds", [3, 20])
def test_a_batch_names_the_world(worlds):
    envs = FlockVectorEnv(worlds, "open")
    obs = envs.reset(seed=0)[0]
    obs["velocity"][2, 1, 0] = np.inf
    with pytest.raises(flockopt.InputError, match="velocity of drone 1 of world 2"):
        flockopt.make_controller("admm", envs)(obs)


def test_a_controller_for_a_ring_refuses_a_complete_graph():
    team, observations = flown("open", num_drones=12)
    policy = flockopt.make_controller("direct", team)
    policy(observations[0])
    with pytest.raises(flockopt.InputError, match="11 neighbours, but this controller was made for at most 2"):
        policy(flown("forest", num_drones=12, graph="complete", steps=0)[1][0])


def test_a_key_that_nothing_reads_may_be_left_out():
    class Home(flockopt.Controller):
        def command(self, obs):
            return -obs["position"]

    team = flockopt.Team(task="track", num_drones=1, edges=())
    assert Home(team)({"time": [0], "position": [[0.5, 0, 0]]}).tolist() == [[-0.5, 0, 0]]


@pytest.mark.parametrize("name", ["open", "escort", "payload", "unequal", "fenced", "directed", "hall", "matching"])
def test_a_blank_observation_has_the_environments_keys_and_links(name):
    env = flockopt.make_env(name, physics="fast", lidar=4).unwrapped
    blank, obs = env.team.blank_observation(), env.reset(seed=0)[0]
    assert env.observation_space.contains(blank)
    assert env.team.edges is None or np.array_equal(blank["link_id"], obs["link_id"])


@pytest.mark.parametrize(("task", "name"), [("track", "admm"), ("navigate", "graph-qp"), ("allocate", "direct")])
def test_drones_that_are_told_only_where_they_are_stay_there(task, name):
    team = flockopt.Team(task=task, num_drones=2, edges=((0, 1),))
    policy, obs = flockopt.make_controller(name, team), team.blank_observation()
    obs["position"][:] = obs["offset"][:] = [[3, 2, 1], [5, 2, 1]]
    for step in range(20):
        obs["time"][:] = step * team.dt
        assert policy(obs) == pytest.approx(0, abs=1e-4)


def test_beacons_cost_traffic_only_if_they_are_read():
    class Alone(flockopt.DroneController):
        def command(self, obs):
            return obs["target_center"] + obs["offset"] - obs["position"]

    class Listening(Alone):
        def command(self, obs):
            return super().command(obs) + 0 * obs["link_position"].sum()

    assert measure("open", Alone, safety=False, duration=1)["bytes_per_second"] == 0
    for safety in (False, True):
        flight = measure("open", Listening, safety=safety, planner=False, duration=1)
        assert flight["bytes_per_second"] == pytest.approx(9 * 4 * 48)
        assert flight["floats_per_second"] == pytest.approx(2 * 9 * 48)  # each of its two links counts


def test_plans_are_gathered_from_all_threads():
    plans = []
    for threads in (1, 2):
        envs = FlockVectorEnv(4, "swap", threads=threads)
        policy = flockopt.make_controller("dmpc", envs)
        policy(envs.reset(seed=0)[0])
        plans.append(policy.controller.plans)
    assert np.array_equal(*plans)


def test_no_spoiled_observation_gets_past_the_door():
    """`make compilers` runs it in every scenario, under bounds checks."""
    spoil_observations.main(once=True)


def test_a_replaced_key_reaches_the_next_layers_kernels():
    rows = Rows(flockopt.Team(task="track", num_drones=2, edges=((0, 1),)).blank_observation())
    assert not Obstacles.of(rows).mask.any() and not Neighbors.of(rows).mask.any()
    rows["obstacle_mask"] = rows["obstacle_mask"] + 1
    assert Obstacles.of(rows).mask.all() and not Neighbors.of(rows).mask.any()
    rows |= {"neighbor_mask": rows["neighbor_mask"] + 1}
    assert Neighbors.of(rows).mask.all()
