"""MAPPO from TorchRL on the PettingZoo face: three drones learn to swap places. It needs the `mappo` extra."""

import sys

import numpy as np
import torch
from gymnasium.spaces import Box
from pettingzoo.utils import BaseParallelWrapper
from tensordict.nn import NormalParamExtractor, TensorDictModule
from torchrl.envs import ExplorationType, PettingZooWrapper, set_exploration_type
from torchrl.modules import MultiAgentMLP, ProbabilisticActor, TanhNormal
from torchrl.objectives import ClipPPOLoss, ValueEstimators

import flockopt
from flockopt.arrays import Array
from flockopt.envs import Outcome

DRONES = 3
RAYS = 8
EPISODE = 96
INPUTS = ("drone", "observation")
ACTION = ("drone", "action")
VALUE = ("drone", "value")


class Flat(BaseParallelWrapper):
    """One short vector for each drone, and no infos: TorchRL takes only those that are numbers under fixed keys."""

    def observation_space(self, agent: str) -> Box:
        return Box(-np.inf, np.inf, (6 + RAYS,), np.float32)

    def reset(self, seed: int | None = None, options: dict | None = None) -> tuple[dict, dict]:
        rows = self.env.reset(seed=seed, options=options)[0]
        return self._flat(rows), {agent: {} for agent in rows}

    def step(self, actions: dict) -> tuple:
        rows, *outcome, _ = self.env.step(actions)
        return self._flat(rows), *outcome, {agent: {} for agent in rows}

    def _flat(self, rows: dict) -> dict:
        return {
            agent: np.concatenate([(row["target_center"] - row["position"]) / 4, row["velocity"], 1 - row["lidar"]])
            for agent, row in rows.items()
        }


def progress(outcome: Outcome) -> Array:
    """The commanded speed towards the goal, less a penalty for each contact."""
    way = outcome.state.optimal_position - outcome.state.position
    return (way * outcome.action).sum(axis=-1) / (outcome.slot_error + 0.1) - outcome.contacts


def network(outputs: int, centralized: bool) -> MultiAgentMLP:
    return MultiAgentMLP(6 + RAYS, outputs, DRONES, centralized=centralized, share_params=True, depth=1, num_cells=64)


def main(steps: int = 2_000) -> None:
    torch.manual_seed(0)
    keys = {"num_drones": DRONES, "lidar": RAYS, "duration": EPISODE / 48, "on_collision": "continue"}
    agents = flockopt.parallel_env("swap", physics="fast", reward=progress, **keys)
    env = PettingZooWrapper(Flat(agents), group_map={"drone": agents.possible_agents}, seed=0)
    spread = [("drone", "loc"), ("drone", "scale")]
    actor = ProbabilisticActor(
        TensorDictModule(torch.nn.Sequential(network(6, False), NormalParamExtractor()), [INPUTS], spread),
        spread,
        [ACTION],
        distribution_class=TanhNormal,
        return_log_prob=True,
    )
    critic = TensorDictModule(network(1, True), [INPUTS], [VALUE])  # sees all drones
    loss = ClipPPOLoss(actor, critic, entropy_bonus=False)
    loss.set_keys(action=ACTION, value=VALUE, **{key: ("drone", key) for key in ("reward", "done", "terminated")})
    loss.make_value_estimator(ValueEstimators.GAE, gamma=0.8, lmbda=0.5)
    optimizer = torch.optim.Adam(loss.parameters(), 3e-3)

    def score() -> float:
        with torch.no_grad(), set_exploration_type(ExplorationType.DETERMINISTIC):
            return float(env.rollout(2 * EPISODE, actor, break_when_any_done=False)["next", "drone", "reward"].mean())

    before = score()
    for _ in range(max(steps // (4 * EPISODE), 1)):
        with torch.no_grad(), set_exploration_type(ExplorationType.RANDOM):
            batch = env.rollout(4 * EPISODE, actor, break_when_any_done=False)
            loss.value_estimator(batch, params=loss.critic_network_params)
        for _ in range(10):
            losses = loss(batch)
            optimizer.zero_grad()
            (losses["loss_objective"] + losses["loss_critic"]).backward()
            optimizer.step()
    print(f"reward for each step: {before:.2f} before training, {score():.2f} after")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
