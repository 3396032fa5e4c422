"""MAPPO from TorchRL on the PettingZoo face: three drones learn to swap places. It needs the `mappo` extra."""

import sys

import torch
from tensordict.nn import NormalParamExtractor, TensorDictModule, TensorDictSequential
from torchrl.envs import ExplorationType, PettingZooWrapper, set_exploration_type
from torchrl.modules import MultiAgentMLP, ProbabilisticActor, TanhNormal
from torchrl.objectives import ClipPPOLoss, ValueEstimators

import flockopt
from flockopt.arrays import Array
from flockopt.envs import Outcome

DRONES, RAYS, EPISODE = 3, 8, 96
SENSED = [("drone", "observation", key) for key in ("position", "velocity", "target_center", "lidar")]
INPUTS, ACTION, VALUE = ("drone", "inputs"), ("drone", "action"), ("drone", "value")


def progress(outcome: Outcome) -> Array:
    """The speed towards the goal, less a penalty for each contact."""
    way = outcome.state.optimal_position - outcome.state.position
    return (way * outcome.state.velocity).sum(axis=-1) / (outcome.slot_error + 0.1) - outcome.contacts


def inputs(position: torch.Tensor, velocity: torch.Tensor, goal: torch.Tensor, lidar: torch.Tensor) -> torch.Tensor:
    return torch.cat([(goal - position) / 4, velocity, 1 - lidar], dim=-1)


def network(outputs: int, centralized: bool) -> MultiAgentMLP:
    return MultiAgentMLP(6 + RAYS, outputs, DRONES, centralized=centralized, share_params=True, depth=1, num_cells=64)


def main(steps: int = 20_000) -> None:
    torch.manual_seed(0)
    keys = {"num_drones": DRONES, "lidar": RAYS, "duration": EPISODE / 48, "on_collision": "continue"}
    agents = flockopt.parallel_env("swap", physics="fast", reward=progress, **keys)
    env = PettingZooWrapper(agents, group_map={"drone": agents.possible_agents}, seed=0)
    gather, spread = TensorDictModule(inputs, SENSED, [INPUTS]), [("drone", "loc"), ("drone", "scale")]
    actor = ProbabilisticActor(
        TensorDictSequential(
            gather, TensorDictModule(torch.nn.Sequential(network(6, False), NormalParamExtractor()), [INPUTS], spread)
        ),
        spread,
        [ACTION],
        distribution_class=TanhNormal,
        return_log_prob=True,
    )
    critic = TensorDictSequential(gather, TensorDictModule(network(1, True), [INPUTS], [VALUE]))  # sees all drones
    loss = ClipPPOLoss(actor, critic, entropy_bonus=False)
    loss.set_keys(action=ACTION, value=VALUE, **{key: ("drone", key) for key in ("reward", "done", "terminated")})
    loss.make_value_estimator(ValueEstimators.GAE, gamma=0.9, lmbda=0.9)
    optimizer = torch.optim.Adam(loss.parameters(), 3e-3)

    def score() -> float:
        with torch.no_grad(), set_exploration_type(ExplorationType.DETERMINISTIC):
            return float(env.rollout(4 * EPISODE, actor, break_when_any_done=False)["next", "drone", "reward"].mean())

    before = score()
    for _ in range(max(steps // (8 * EPISODE), 1)):
        with torch.no_grad():
            batch = env.rollout(8 * EPISODE, actor, break_when_any_done=False)
            loss.value_estimator(batch, params=loss.critic_network_params)
        for _ in range(10):
            losses = loss(batch)
            optimizer.zero_grad()
            (losses["loss_objective"] + losses["loss_critic"]).backward()
            optimizer.step()
    print(f"speed towards the goal: {before:.2f} m/s before training, {score():.2f} after")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
