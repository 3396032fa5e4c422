"""The task `watch`, and its controllers."""

import dataclasses
import pickle
from itertools import islice

import numpy as np
import pytest
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import KalmanFilter
from scipy.linalg import block_diag
from support import measure, scenario

import flockopt
from flockopt import optim
from flockopt.bench.flights.batch import fly_batch
from flockopt.bench.flights.pairing import Pairing
from flockopt.envs import FlockVectorEnv

NOISE, ACCELERATION, DT = 0.05, 0.1, 1 / 48
WALL = {"shape": "box", "center": [0.5, 0, 1], "size": [0.1, 2, 2]}


def watch(starts, targets, **keys):
    tables = [target if isinstance(target, dict) else {"waypoints": [[0, *target]]} for target in targets]
    return scenario(starts, task="watch", targets=tables, **keys)


def flights(source, controller=None, seeds=4, **settings):
    episodes = fly_batch(Pairing(source, controller, True, None, settings), range(seeds), "fast")
    assert not any(episode.metrics["collisions"] for episode in episodes)
    return {key: [episode.metrics[key] for episode in episodes] for key in episodes[0].metrics}


def test_a_target_is_seen_only_in_range_and_in_line_of_sight():
    source = watch([[0, 0]], [[1, 0], [-1.4, 0], [0, -1.6]], obstacles=[WALL])
    obs, info = flockopt.make_env(source, physics="fast").reset(seed=0)
    assert obs["sighting_mask"].tolist() == [[0, 1, 0]]
    assert obs["sighting_position"][0] == pytest.approx(np.array([[0, 0, 0], [-1.4, 0, 1], [0, 0, 0]]))
    assert info["coverage"] == pytest.approx(1 / 3)
    assert flockopt.make_env(source, physics="fast", occlusion=False).reset(seed=0)[0]["sighting_mask"].sum() == 2


def test_sightings_are_noisy_and_some_are_missed():
    envs = FlockVectorEnv(2000, watch([[0, 0]], [[1, 0]]), detection=0.7, target_noise=NOISE)
    obs, info = envs.reset(seed=0)
    seen = obs["sighting_mask"][:, 0, 0] > 0
    assert seen.mean() == pytest.approx(0.7, abs=0.03)
    assert obs["sighting_position"][seen, 0, 0].std(axis=0) == pytest.approx(NOISE, rel=0.06)
    assert info["coverage"].min() == 1


def test_targets_come_and_go_and_the_score_is_the_share_of_target_time():
    near, far = {"waypoints": [[1, 0.5, 0], [2, 0.5, 0]]}, {"waypoints": [[0, 9, 0], [3, 9, 0]]}
    source = watch([[0, 0]], [near, far], duration=4, task_settings={"required_coverage": 0.3})
    flight = flockopt.fly(source, "direct", physics="fast")
    assert flight["target_present"][[23, 71, 119, 167]].tolist() == [[0, 1], [1, 1], [0, 1], [0, 0]]
    assert flight.metrics["coverage"] == pytest.approx(0.25, abs=0.01)
    assert (flight.metrics["longest_gap"], flight.metrics["found"]) == pytest.approx((3, 0.5))
    assert (flight.metrics["failure"], flight.metrics["slot_error"]) == ("targets out of sight", None)
    assert flight["marks"][71, 0] == pytest.approx([1, 0, *flight["position"][71, 0], 0.5, 0, 1])
    assert measure(source, "direct", required_coverage=0.2)["success"]


def test_the_teams_mean_reward_is_the_coverage():
    envs = FlockVectorEnv(1, watch([[0, 0], [1, 0], [8, 0]], [[0.5, 0], [-1, 0], [20, 0], [30, 0]]))
    envs.reset(seed=0)
    assert envs.step(np.zeros((1, 3, 3)))[4]["rewards"][0] == pytest.approx(np.array([1.5, 0.5, 0]) * 3 / 4)


@pytest.mark.parametrize("controller", ["watch", "direct", "dmpc"])
def test_moving_an_unseen_target_changes_no_observation_and_no_command(controller):
    def flight(hidden):
        env = flockopt.make_env(watch([[0, 0], [0, 1], [0, 2]], [[-0.5, 0], hidden], obstacles=[WALL]), physics="fast")
        policy, obs, log = flockopt.make_controller(controller, env), env.reset(seed=0)[0], []
        for _ in range(48):
            action = policy(obs)
            log.append(np.concatenate([action.ravel(), *(rows.ravel() for rows in obs.values())]))
            obs = env.step(action)[0]
        return env.unwrapped.team, np.array(log)

    (team, first), (other_team, second) = flight([7, 1]), flight({"waypoints": [[0, -6, -5], [30, -20, -5]]})
    assert team == other_team
    assert np.array_equal(first, second)


def test_targets_keep_clear_of_walls_and_evaders_run():
    for name in ("hall", "evaders"):
        flight = flockopt.fly(name, physics="fast", seed=1, duration=20)
        low = np.array([[*np.subtract(o.center, np.divide(o.size, 2))[:2]] for o in flight.scenario.obstacles])
        high = low + [o.size[:2] for o in flight.scenario.obstacles]
        places = flight["target_position"][..., None, :2]
        assert np.maximum(low - places, places - high).max(axis=-1).min() > 0.15
        speed = np.linalg.norm(np.diff(flight["target_position"], axis=0), axis=2).mean() / DT
        assert speed == pytest.approx(0.3, abs=0.02) if name == "hall" else speed > 0.35
    source = watch([[0, 0]], [[0.4, 0]], task_settings={"flee_speed": 0.5})
    env = flockopt.make_env(source, physics="fast").unwrapped
    env.reset(seed=0)
    for _ in range(96):
        env.step(np.zeros((1, 3)))
    assert env.state.target_position[0] == pytest.approx([1.05, 0, 1], abs=0.12)


def central_filter():
    kalman = KalmanFilter(4, 2)
    kalman.F = block_diag(*[[[1, DT], [0, 1]]] * 2)
    kalman.Q = Q_continuous_white_noise(2, DT, ACCELERATION, block_size=2)
    kalman.H, kalman.R = np.eye(4)[::2], NOISE**2 * np.eye(2)
    kalman.P = np.diag([NOISE**2, 1] * 2)
    return kalman


def estimate(size, observers, steps, detection=1.0, worlds=1, **keys):
    """In each world, one target that follows the filter's model.

    Yields their places, the policy, and filterpy's filter on all sightings of the first world.
    """
    edges = tuple(optim.Graph.ring(size).edges)
    team = flockopt.Team(
        task="watch", num_drones=size, edges=edges, max_links=2, num_targets=1, target_range=1.5, target_noise=NOISE
    )
    gains = {key: keys.pop(key) for key in ("optimizer",) if key in keys}
    team = dataclasses.replace(team, **keys)
    policy = flockopt.make_controller("watch", team, safety=False, **gains)
    obs = {key: np.stack([rows] * worlds) for key, rows in team.blank_observation().items()}
    rng, kalman, truth = np.random.default_rng(0), central_filter(), np.tile([1, 0.2, -2, 0.1], (worlds, 1))
    for step in range(steps):
        obs["time"][:] = step * DT
        obs["sighting_mask"][:, observers, 0] = (rng.random(len(observers)) < detection) | (step == 0)
        obs["sighting_position"][:, :, 0, :2] = truth[:, None, ::2] + rng.normal(0, NOISE, (worlds, size, 2))
        seen = obs["sighting_position"][0, obs["sighting_mask"][0, :, 0] > 0, 0, :2].astype(float)
        if step:
            kalman.predict()
        else:
            kalman.x[::2, 0], seen = seen[0], seen[1:]
        for sighting in seen:
            kalman.update(sighting)
        policy(obs)
        yield truth[:, ::2], policy, kalman
        truth = truth @ kalman.F.T + rng.multivariate_normal(np.zeros(4), kalman.Q, worlds)


def test_one_drones_estimate_is_filterpys():
    for _, policy, kalman in estimate(1, [0], 300, detection=0.6):
        assert policy.target_estimates()[0, 0, :2] == pytest.approx(kalman.x[::2, 0], abs=1e-9)
        assert policy.variances[0, 0] == pytest.approx(kalman.P[0, 0], rel=1e-9)


def errors(size, observers, worlds, **keys):
    """The team's RMS error over a central filter's, and its squared error over the variance that it claims.

    The central filter's is exact, from its covariance. The team's is a mean over worlds.
    """
    squares, central, claimed = [], [], []
    for truth, policy, kalman in islice(estimate(size, observers, 240, worlds=worlds, **keys), 96, None):
        misses = policy.target_estimates()[:, 0, :2].reshape(worlds, size, 2) - truth[:, None]
        squares.append(np.mean(misses**2))
        central.append(kalman.P[0, 0])
        claimed.append(policy.variances.mean())
    team = np.mean(squares)
    return np.sqrt(team / np.mean(central)), team / np.mean(claimed)


@pytest.mark.thinned(every=3)
@pytest.mark.parametrize("observers", [[0, 1], [0, 5], [0, 4], list(range(10))])
def test_the_team_estimates_nearly_as_well_as_a_central_filter_and_is_not_overconfident(observers):
    """Over so many worlds, either bound of the ratio is six or more standard errors away."""
    ratio, confidence = errors(10, observers, 400 if len(observers) == 10 else 100, loss=0.3)
    assert 1 < ratio <= 1.6
    assert 0.6 < confidence <= 1.2


class Averaging(optim.Algorithm):
    """A user's method: each drone minimizes its own cost, tied to its neighbours' last answers."""

    def start(self, x, step):
        return optim.State(x=x)

    def send(self, state, step):
        return state.x

    def receive(self, state, step):
        ridge = step.inbox.weight.sum(axis=1)
        state.x = step.local.proximal(ridge[:, None] * state.x - step.inbox.disagreement(state.x), ridge, state.x)


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize(
    "optimizer", ["admm", "gradient-tracking", "finite-time", "barrier", optim.Projection(rate=100), Averaging], ids=str
)
def test_a_consensus_method_can_do_the_fusing(optimizer):
    assert errors(5, [0, 2], 8, optimizer=optimizer)[0] < 2.5


def test_the_team_keeps_its_targets_in_sight_where_chasing_loses_them():
    assert min(flights("hall", duration=30)["coverage"]) > 0.98
    assert min(flights("hall", duration=30, seeds=2, preset="mocap", loss=0.3, delay=0.1)["coverage"]) > 0.95
    assert np.mean(flights("hall", "direct", duration=30)["coverage"]) < 0.92


@pytest.mark.thinned(every=3)
@pytest.mark.parametrize(
    ("controller", "gains"), [("dmpc", {}), ("orca", {}), ("central", {}), ("watch", {"optimizer": "admm"})]
)
def test_other_controllers_watch_too(controller, gains):
    assert measure("hall", controller, duration=20, **gains)["coverage"] > 0.95


def test_one_drone_stands_where_it_sees_two_targets_round_a_wall():
    wall = {"shape": "box", "center": [0, -0.8, 1], "size": [0.1, 2, 2]}
    source = watch([[0, 0.9]], [[-1, 0], [1, 0]], obstacles=[wall], drones={"sensing_range": 1.5}, duration=6)
    flight = flockopt.fly(source, physics="fast")
    assert flight["coverage"][-48:].min() == 1
    assert abs(flight["position"][-1, 0, 0]) < 0.1


def test_hidden_targets_are_found():
    assert flights("search", seeds=2)["found"] == [1, 1]


def test_a_lost_target_is_found_again():
    jumping = {"waypoints": [[0, 0.5, 0], [2, 3.2, 0], [30, 3.2, 0]], "interpolation": "hold"}
    flight = flockopt.fly(watch([[0, 0]], [jumping], duration=25), physics="fast")
    assert flight["coverage"][100] == 0 and flight["coverage"][-1] == 1


def test_the_team_carries_on_without_its_leader():
    keys = {"course.targets": 4, "graph": "ring", "outages": [{"drone": 0, "start": 3}], "duration": 30}
    assert min(flights("hall", seeds=2, **keys)["coverage"]) > 0.9


def test_traffic_keeps_to_the_bandwidth_and_memory_does_not_grow_with_time():
    env = flockopt.make_env("outnumbered", physics="fast", bandwidth=3000)
    policy, obs, sizes = flockopt.make_controller("watch", env, safety=False), env.reset(seed=0)[0], []
    for step in range(480):
        obs = env.step(0.2 * policy(obs))[0]
        if step in (47, 479):
            sizes.append(len(pickle.dumps(policy)))
    assert policy.bytes_sent.max() / 10 <= env.unwrapped.team.controller_bandwidth
    assert sizes[1] == pytest.approx(sizes[0], rel=0.01)


@pytest.mark.parametrize("name", ["hall", "matching"])
def test_a_drones_memory_and_traffic_grow_no_faster_than_the_team_and_its_targets(name):
    def cost(size):
        env = flockopt.make_env(name, physics="fast", num_drones=size, known_map=False, **{"course.length": 20})
        policy = flockopt.make_controller(flockopt.envs.load_scenario(name).task, env, safety=False)
        obs = env.reset(seed=0)[0]
        for _ in range(96):
            policy(obs)
            obs = env.step(np.zeros((size, 3)))[0]
        return np.array([len(pickle.dumps(policy)) / size, policy.bytes_sent.max()])

    assert (cost(72) <= 3.3 * cost(24)).all()


@pytest.mark.parametrize("name", ["hall", "matching"])
def test_both_tasks_fly_alike_on_both_engines_and_through_pettingzoo(name):
    fast, bullet = (flockopt.fly(name, physics=physics, duration=2, seed=3) for physics in ("fast", "pybullet"))
    assert bullet["position"] == pytest.approx(fast["position"], abs=1e-4)
    env = flockopt.parallel_env(name, physics="fast", duration=2)
    policy = flockopt.make_controller(fast.scenario.task, flockopt.make_env(name, physics="fast").unwrapped.team)
    policy.reset(seed=3)
    rows = env.reset(seed=3)[0]
    for _ in range(96):
        stacked = {key: np.stack([row[key] for row in rows.values()]) for key in next(iter(rows.values()))}
        rows = env.step(dict(zip(rows, policy(stacked), strict=True)))[0]
    assert [row["position"] for row in rows.values()] == pytest.approx(fast["position"][-1], abs=1e-4)


def test_walls_weaken_links():
    source = scenario([[0, 0], [1, 0]], obstacles=[WALL, WALL | {"center": [0.7, 0, 1]}], network={"wall_loss": 0.5})
    envs = FlockVectorEnv(400, source)
    assert envs.reset(seed=0)[0]["link_loss"][0, :, 0] == pytest.approx(0.75)
    for _ in range(20):
        obs = envs.step(np.full((400, 2, 3), [0, 0.5, 0]))[0]
    assert np.mean(obs["link_position"][:, 0, 0, 1] == obs["position"][:, 1, 1]) == pytest.approx(0.25, abs=0.06)
    cut = measure("hall", duration=20, wall_loss=1.0)["estimate_error"]
    assert cut > 1.5 * measure("hall", duration=20)["estimate_error"]


def test_track_is_no_success_with_a_target_out_of_sight():
    starts, near = [[0, 0], [0, 0.5], [0.5, 0]], [[0, 0], [0.5, 0]]
    keys = {"task": "track", "drones": {"target_range": 1.5}, "duration": 5}
    assert measure(scenario(starts, near, **keys), "admm")["success"]
    assert measure(scenario(starts, [*near, [-3, 3]], **keys), "admm")["failure"] == "target lost"


def test_in_track_too_obstacles_hide_targets_and_a_silent_drone_senses_only_within_range():
    hidden = scenario([[0, 0]], [[1, 0]], task="track", drones={"target_range": 2}, obstacles=[WALL])
    for occlusion in (False, True):
        obs, info = flockopt.make_env(hidden, physics="fast", occlusion=occlusion).reset(seed=0)
        assert obs["target_count"][0] == info["coverage"] == (not occlusion)
    silent = scenario([[0, 0], [0.9, 0], [3, 0]], task="track", network={"silent": True})
    assert flockopt.make_env(silent, physics="fast").reset(seed=0)[0]["link_id"].tolist() == [
        [1, -1],
        [0, -1],
        [-1, -1],
    ]
