"""`flockopt train --algo mappo`. tests/acceptance/sweep_learning.py trains it in full."""

import numpy as np
import pytest
import torch
from agents_support import fly_agents
from support import scenario

import flockopt
from flockopt.bench.training import mappo
from flockopt.bench.training.session import Training
from flockopt.controllers.learned.recurrent import RecurrentActor, action_of, memory_size


@pytest.fixture
def training(tmp_path, monkeypatch):
    monkeypatch.setattr(mappo.MAPPORecipe, "streams", {False: 40})

    def make(source, steps=1, resume=False, **keys):
        return Training("mappo", [flockopt.load_scenario(source, **keys)], steps, tmp_path, 0, resume)

    return make


def shaken(run):
    """An untrained policy has no urge to move."""
    with torch.no_grad():
        for parameter in run.model.policy.parameters():
            parameter += 0.05 * torch.randn_like(parameter)
    return run


def test_it_learns_to_fly_to_a_goal_and_resumes(training, tmp_path):
    homeward = scenario([[0, 0], [0, 3]], [[1, 0], [-1, 3]], duration=4)
    training(homeward, 3_000).run()
    policy = training(homeward, 7_000, resume=True).run()
    flight = flockopt.fly(homeward, tmp_path, physics="fast", safety=False)
    assert (policy.format, policy.record["steps"] >= 7_000) == (4, True)
    assert flight.metrics["final_error"] < 0.5  # it starts at 1 m


@pytest.mark.parametrize("name", ["lossy", "outnumbered", "matching"])
def test_numpy_acts_as_torch_does(name, training):
    run = shaken(training(name, duration=5))
    env, policy = run.recipe.env, run.model.policy
    layout = env.observation_space.layout
    actor = RecurrentActor(policy.arrays(), layout, env.team.num_drones)
    rows, memory = env.reset(), np.zeros((env.num_envs, memory_size(layout)), np.float32)
    for _ in range(4):
        with torch.no_grad():
            logits, means, message, kept = (each.numpy() for each in policy(torch.tensor(rows), torch.tensor(memory)))
        action, memory = actor(rows, memory)
        assert action == pytest.approx(action_of(layout, means[range(len(rows)), logits.argmax(1)], message), abs=1e-4)
        assert memory == pytest.approx(kept, abs=1e-4)
        rows = env.step(action)[0]


def test_an_update_replays_the_messages_that_arrived_and_their_gradient_reaches_the_sender(training, monkeypatch):
    """Only readers use what `send` gives. With the weights unchanged, each action is as likely as when it was drawn."""
    run = shaken(training("lossy", duration=1.5))
    learner, loss, misfits = run.model, run.model._loss, []

    def watched(samples):
        replayed = mappo.ChoiceAndMove(samples["logits"], samples["means"], samples["spread"])
        misfits.append((replayed.log_prob(samples["action"]) - samples["action_log_prob"]).abs().max().item())
        return loss(samples)

    monkeypatch.setattr(learner, "_loss", watched)
    monkeypatch.setattr(mappo, "_LEARNING_RATE", 0.0)
    run.run()
    assert max(misfits) < 1e-3
    assert learner.policy.layers["send"].weight.grad.abs().max() > 0


def test_it_flies_other_numbers_of_targets_and_as_agents(training, tmp_path):
    shaken(training("matching", duration=1))._save()
    few = scenario([[0, 0], [0, 1], [1, 1]], [[2, 0], [-1, 3], [3, 3], [0, -2]], task="assign", duration=1.5)
    agents = fly_agents(few, tmp_path / "policy.npz", gains={"safety": False})
    batch = flockopt.fly(few, tmp_path / "policy.npz", physics="fast", safety=False)
    assert np.ptp(batch["position"], axis=0).max() > 0.1
    assert agents.position == pytest.approx(batch["position"], abs=1e-4)
