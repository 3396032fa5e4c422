"""`mappo`: its training, and the policies that are shipped. tests/acceptance/sweep_learning.py has their figures."""

import numpy as np
import pytest
import torch
from agents_support import STEP, row_of
from support import measure, scenario

import flockopt
from flockopt import assets
from flockopt.bench.training import mappo
from flockopt.bench.training.session import Training
from flockopt.bench.training.variety import varied
from flockopt.controllers.learned.mappo import options
from flockopt.controllers.learned.mappo.design import HIDDEN, RecurrentActor
from flockopt.controllers.learned.policy import Policy
from flockopt.controllers.sharing.known_map import KnownMap
from flockopt.geometry.shapes import BOX
from flockopt.observation import blank_rows, map_keys

OPEN_HALL = {"course.walls": 0, "duration": 2}


@pytest.fixture
def training(tmp_path, monkeypatch):
    for name in ("STEERING", "CHOOSING"):
        monkeypatch.setattr(mappo, name, getattr(mappo, name)._replace(streams=24, horizon=6, epochs=1, minibatches=2))
    monkeypatch.setattr(Training, "_draw_curve", lambda *_: None)

    def make(*sources, steps=1, resume=False, safety=False, **keys):
        scenarios = [flockopt.load_scenario(source, **keys) for source in sources]
        return Training("mappo", scenarios, steps, tmp_path, 0, resume, safety=safety)

    return make


def shaken(run):
    """An untrained policy has no preference."""
    with torch.no_grad():
        for parameter in run.model.policy.parameters():
            parameter += 0.05 * torch.randn_like(parameter)
    return run


def test_it_learns_to_fly_to_a_goal_resumes_and_keeps_snapshots(training, tmp_path, no_layout):
    homeward = scenario([[0, 0], [0, 3]], [[1, 0], [-1, 3]], duration=3)
    training(homeward, steps=1_000).run()
    policy = training(homeward, steps=3_000, resume=True).run()
    assert (policy.format, policy.record["steps"] >= 3_000) == (4, True)
    assert measure(homeward, tmp_path, safety=False)["final_error"] < 0.5  # it starts at 1 m
    assert Policy.load(tmp_path / "snapshots/1512.npz").record["steps"] == 1512


@pytest.mark.parametrize(("name", "keys"), [("lossy", {}), ("outnumbered", OPEN_HALL)])
def test_numpy_decides_as_torch_does(name, keys, training):
    run = shaken(training(name, **keys))
    env, policy, design = run.recipe.env, run.model.policy, run.recipe.design
    actor = RecurrentActor(policy.arrays(), design, env.team.num_drones)
    rows, memory = env.reset(), np.zeros((env.num_envs, HIDDEN), np.float32)
    for _ in range(3):
        with torch.no_grad():
            outputs = design.decide(policy.net(), torch.tensor(rows), torch.tensor(memory))
        parameters, message, hidden = (each.numpy() for each in outputs)
        action, memory = actor(rows, memory)
        assert action[:, design.move :] == pytest.approx(message, abs=1e-4)
        assert memory == pytest.approx(hidden, abs=1e-4)
        if design.move == 3:
            assert action[:, :3] == pytest.approx(parameters, abs=1e-4)
        else:
            assert parameters[range(len(rows)), action[:, 0].astype(int)] == pytest.approx(parameters.max(1), abs=1e-4)
        rows = env.step(action)[0]


@pytest.mark.parametrize(("name", "keys"), [("lossy", {"duration": 1.5}), ("matching", OPEN_HALL | {"loss": 0.3})])
def test_an_update_replays_the_messages_that_arrived_and_their_gradient_reaches_the_sender(
    name, keys, training, monkeypatch
):
    """Only readers use what `send` gives. With the weights unchanged, each action is as likely as when it was drawn."""
    run = shaken(training(name, flockopt.load_scenario(name, num_drones=3), **keys))
    learner, misfits = run.model, []

    def watch(_, arguments):
        (samples,) = arguments
        replayed = learner.policy.distribution(samples["parameters"]).log_prob(samples["action"])
        misfits.append((replayed - samples["action_log_prob"]).abs().max().item())

    learner._loss.register_forward_pre_hook(watch)
    monkeypatch.setattr(learner, "_keys", learner._keys._replace(learning_rate=0.0))
    run.run()
    assert max(misfits) < 1e-3
    assert learner.policy.layers["send"].weight.grad.abs().max() > 0


def test_in_watch_a_drone_earns_the_targets_that_it_alone_sees(training):
    starts, targets = [[0, 0], [1, 0], [8, 0]], [[0.5, 0.5], [2.2, 0], [8, 1], [8, -1], [20, 0]]
    env = training(scenario(starts, targets, task="watch")).recipe.env
    env.stagger = False
    env.reset()
    assert env.step(np.zeros((env.num_envs, 5)))[1][:3] == pytest.approx([0.0, 0.1, 0.2])


def test_a_camera_is_offered_a_view_of_a_target_behind_a_wall_and_of_each_pair():
    team = flockopt.make_env("lookout", physics="fast").unwrapped.team
    sight, wall = options.sight_of(team), blank_rows(map_keys(1), 1)
    wall["map_mask"][:], wall["map_shape"][:] = 1, BOX
    wall["map_center"][:], wall["map_half_size"][:] = [3, 0, 1], [0.1, 2, 1]
    known, own = KnownMap.of(team, wall), np.array([[0.0, 0, 1, 0]])
    targets, held = np.array([[[3.8, 0, 1], [5.8, 0.5, 1]]]), np.ones((1, 2), bool)
    poses, there = options.options(team, sight, known, own, np.full((1, 3), np.nan), targets, held)
    assert there.shape[1] == options.count_options("watch", True, 2)
    at_first = poses[0, 2]
    assert at_first[0] > 3.3  # past the wall, and clear of it
    assert at_first[:2] + 0.5 * sight.range * np.array([np.cos(at_first[3]), np.sin(at_first[3])]) == pytest.approx(
        [3.8, 0]
    )
    assert (options.views(sight, known, poses, there, targets, held)[0, 4, :, 0] > 0.5).all()


def test_its_variants_change_the_team_on_a_course_too():
    sizes = {each.num_drones for each in varied([flockopt.load_scenario("hall")], 8, [], 0, largest=8)}
    assert len(sizes) > 2 and max(sizes) <= 8


@pytest.mark.parametrize(
    ("sources", "cause"), [(["silent"], "are silent"), (["hall", "lookout"], "with cameras or without|same sensors")]
)
def test_what_it_cannot_train_on_is_refused(sources, cause, training):
    with pytest.raises(flockopt.InputError, match=cause):
        training(*sources)


@pytest.mark.parametrize(
    ("name", "file", "cause"), [("lookout", "mappo-watch", "without cameras"), ("open", "ippo-track", "not of mappo")]
)
def test_a_policy_that_does_not_fit_is_refused(name, file, cause):
    env = flockopt.make_env(name, physics="fast")
    with pytest.raises(flockopt.PairingError, match=cause):
        flockopt.make_controller("mappo", env, weights=assets.ROOT / f"policies/{file}.npz")


def test_the_shipped_policy_tracks_on_bad_links_with_a_larger_team_than_it_has_seen_and_needs_its_messages():
    talking, silent = (
        measure("lossy", "mappo", safety=False, arrange="formation", num_drones=10, duration=10, messages=each)
        for each in (True, False)
    )
    assert talking["final_error"] < 0.1 < silent["final_error"]
    assert silent["bytes_per_second"] == 0 < talking["bytes_per_second"]


def test_drones_that_are_nearest_to_one_goal_agree_on_a_goal_each():
    crowded = scenario([[0, 0], [0, 1], [0, -1]], [[2, 0], [4, 2], [4, -2]], task="assign", duration=10)
    assert measure(crowded, "mappo")["success"]


@pytest.mark.parametrize("name", ["open", "hall", "lookout", "matching"])
def test_agents_command_what_the_batch_does(name):
    env = flockopt.make_env(name, physics="fast", rounds=1, delay=STEP, num_drones=3)
    batch = flockopt.make_controller("mappo", env, safety=False)
    agents = [flockopt.make_agent("mappo", env, drone, safety=False) for drone in range(3)]
    obs, packets = env.reset(seed=0)[0], []
    for _ in range(60):
        action = batch(obs)
        commands, packets = zip(*(agent.step(row_of(obs, agent.index, True), packets) for agent in agents), strict=True)
        assert np.array(commands)[:, :3] == pytest.approx(action[:, :3] * env.unwrapped.team.max_speed, abs=1e-3)
        obs = env.step(action)[0]
    assert abs(action).max() > 0.01
