"""How the pilot is trained: what it sees, what a step costs it, and the hyperparameters."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecEnv

from flockopt.arrays import Array, Observation
from flockopt.bench.training import streams
from flockopt.bench.training.imitation import MemoryWeights
from flockopt.bench.training.networks import PPOPolicy, SACPilotPolicy
from flockopt.controllers.learned.features import SIZE, Senses
from flockopt.controllers.learned.memory import TICK_STEPS, Gossip
from flockopt.envs import Scenario
from flockopt.envs.batch.reward import RewardLike

STREAMS = {"ppo": 1024, "sac": 512}
_BERTH = 0.1  # m; a smaller gap is penalized
_NEARNESS = 6.0  # at a gap of zero; a velocity that is 1 m/s off costs 1


class Batch(streams.Batch):
    hold, size = TICK_STEPS, SIZE
    contact_cost = 60.0

    def __init__(
        self, scenario: Scenario, count: int, reward: RewardLike | None, memory: Callable[[], MemoryWeights]
    ) -> None:
        super().__init__(scenario, count, reward)
        self._memory = memory

    def _restarted(self, obs: Observation, rows: Array | None) -> Array:
        if rows is None:
            gossip = Gossip(self.worlds.team)
            weights = self._memory()(torch.tensor(gossip.context()).float())[0].detach().numpy()
            keys = self._rng.integers(2**40) + np.arange(len(obs["time"]) // gossip.team.num_drones)
            self._senses = Senses(gossip, weights, keys, obs)
            return self._advanced(obs)
        self._senses.restart(obs, rows)
        return self._senses.features(obs)

    def _advanced(self, obs: Observation) -> Array:
        self._senses.tick(obs)
        return self._senses.features(obs)

    def _penalty(self) -> Array:
        sim = self.worlds.sim
        return _NEARNESS * np.clip(1 - sim.clearance / _BERTH, 0.0, 1.0) ** 2 + self.contact_cost * sim.hits


class SACBatch(Batch):
    """SAC learns only what its critic can tell apart.

    An action changes the velocity too little for that, and a few dear contacts swamp the critic's squared error.
    """

    judges_command, contact_cost = True, 8.0


BATCHES = {"ppo": Batch, "sac": SACBatch}


def make_model(algo: str, env: VecEnv, seed: int) -> Any:
    shared: dict[str, Any] = {"seed": seed, "device": "cpu"}
    if algo == "ppo":
        return PPO(
            PPOPolicy,
            env,
            learning_rate=lambda left: 2e-3 * max(left, 0.02),
            gamma=0.94,
            n_steps=24,
            batch_size=2 * env.num_envs,
            n_epochs=3,
            gae_lambda=0.85,
            policy_kwargs={"log_std_init": -1.5},
            **shared,
        )
    return SAC(
        SACPilotPolicy,
        env,
        learning_rate=lambda left: 2e-3 * max(left, 0.02),
        gamma=0.85,
        buffer_size=200_000,
        learning_starts=5_000,
        batch_size=256,
        gradient_steps=8,
        tau=0.02,
        ent_coef=0.004,
        **shared,
    )


def arrays(model: Any) -> dict[str, Array]:
    """The pilot's layers, as `Policy` stores them."""
    pilot: Any = (model.policy if isinstance(model, PPO) else model.actor).features_extractor
    return {
        f"{name}.{kind}": part.detach().numpy().copy()
        for name, layer in pilot.named_children()
        for kind, part in (("weights", layer.weight.T), ("biases", layer.bias))
    }
