"""MAPPO from TorchRL: four drones learn to swap places without touching. It needs the `mappo` extra."""

import sys
from typing import Any

import torch
from tensordict import TensorDict
from tensordict.nn import AddStateIndependentNormalScale, TensorDictModule
from torchrl.envs import ExplorationType, set_exploration_type
from torchrl.modules import MLP, IndependentNormal, MultiAgentMLP, ProbabilisticActor
from torchrl.objectives import ClipPPOLoss, ValueEstimators

import flockopt

DRONES = 4
WORLDS = 128
HORIZON = 16  # decisions between two updates
MINIBATCHES = 4
EPOCHS = 3
FLIGHTS = 20
INPUTS = ("drone", "observation")
ACTION = ("drone", "action")
VALUE = ("drone", "value")


def by_world(streams: Any) -> torch.Tensor:
    """The streams of `drone_vec_env` are the drones of one world after the other."""
    return torch.as_tensor(streams).reshape(WORLDS, DRONES, -1)


def collect(env: Any, actor: TensorDictModule, rows: Any) -> tuple[TensorDict, Any]:
    """A batch of shape (worlds, time), and the observation from which to go on."""
    steps = []
    for _ in range(HORIZON):
        step = actor(TensorDict({"drone": {"observation": by_world(rows)}}, WORLDS))
        rows, rewards, ended, infos = env.step(step[ACTION].reshape(-1, 3).numpy())
        last = rows.copy()
        for stream in ended.nonzero()[0]:
            last[stream] = infos[stream]["terminal_observation"]
        outcome = {"observation": last, "reward": rewards, "done": ended, "terminated": ended & False}
        step["next"] = {"drone": {key: by_world(value) for key, value in outcome.items()}}
        steps.append(step)
    return torch.stack(steps, dim=1), rows


def flights(network: torch.nn.Module, count: int = FLIGHTS, **keys: Any) -> list[dict[str, Any]]:
    """The metrics of flights with neither planner nor filter."""
    keys = {"physics": "fast", "safety": False, "num_drones": DRONES, "duration": 12, **keys}
    return [flockopt.fly("swap", flockopt.from_sb3(network), seed=seed, **keys).metrics for seed in range(count)]


def train(steps: int = 2_000_000, seed: int = 0) -> torch.nn.Module:
    torch.manual_seed(seed)
    env: Any = flockopt.drone_vec_env("swap", WORLDS, seed=seed, num_drones=DRONES, duration=8, stagger=True)
    size = env.observation_space.shape[0]
    network = MLP(size, 3, num_cells=[64, 64])  # one for all drones
    spread = [("drone", "loc"), ("drone", "scale")]
    noisy = torch.nn.Sequential(network, AddStateIndependentNormalScale(3, init_value=-1.0))
    actor = ProbabilisticActor(
        TensorDictModule(noisy, [INPUTS], spread),
        spread,
        [ACTION],
        distribution_class=IndependentNormal,
        return_log_prob=True,
    )
    sees_all = MultiAgentMLP(size, DRONES, DRONES, centralized=True, share_params=True, depth=2, num_cells=64)
    critic = TensorDictModule(lambda rows: sees_all(rows).diagonal(dim1=-2, dim2=-1)[..., None], [INPUTS], [VALUE])
    loss = ClipPPOLoss(actor, critic, entropy_bonus=False, functional=False)
    loss.set_keys(action=ACTION, value=VALUE, **{key: ("drone", key) for key in ("reward", "done", "terminated")})
    loss.make_value_estimator(ValueEstimators.GAE, gamma=0.9, lmbda=0.85)
    optimizer = torch.optim.Adam([*noisy.parameters(), *sees_all.parameters()], 3e-3)
    updates = max(steps // (WORLDS * DRONES * HORIZON), 1)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.05, updates)

    rows = env.reset()
    for _ in range(updates):
        with torch.no_grad(), set_exploration_type(ExplorationType.RANDOM):
            batch, rows = collect(env, actor, rows)
            samples = loss.value_estimator(batch).reshape(-1)
            samples["advantage"] = (samples["advantage"] - samples["advantage"].mean()) / samples["advantage"].std()
        for _ in range(EPOCHS):
            for chosen in torch.randperm(len(samples)).chunk(MINIBATCHES):
                losses = loss(samples[chosen])
                optimizer.zero_grad()
                (losses["loss_objective"] + losses["loss_critic"]).backward()
                torch.nn.utils.clip_grad_norm_(noisy.parameters(), 0.5)
                optimizer.step()
        schedule.step()
    return network


if __name__ == "__main__":
    flown = flights(train(*map(int, sys.argv[1:])))
    print(f"{sum(flight['success'] for flight in flown)} of {len(flown)} flights succeed")
