"""The hyperparameters, and the conversion of a trained model to plain arrays."""

from typing import Any

import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecEnv

from flockopt._types import Array

STREAMS = {"ppo": 320, "sac": 64}


def make_model(algo: str, env: VecEnv, seed: int) -> Any:
    shared: dict[str, Any] = {"gamma": 0.95, "seed": seed, "device": "cpu", "learning_rate": lambda left: 1e-3 * max(left, 0.02)}
    if algo == "ppo":
        network = {"net_arch": [64, 64], "log_std_init": -1.0}
        return PPO("MlpPolicy", env, n_steps=64, batch_size=8 * env.num_envs, n_epochs=6, policy_kwargs=network, **shared)
    network = {"net_arch": [128, 128]}
    return SAC("MlpPolicy", env, buffer_size=400_000, learning_starts=5_000, batch_size=512, ent_coef="auto_0.01", target_entropy=-5.0, policy_kwargs=network, **shared)


def layers(model: Any) -> list[tuple[Array, Array]]:
    """The actor's mean, as (weights, biases) pairs."""
    if isinstance(model, PPO):
        modules = [*model.policy.mlp_extractor.policy_net, model.policy.action_net]
    else:
        modules = [*model.actor.latent_pi, model.actor.mu]
    linear = [module for module in modules if isinstance(module, torch.nn.Linear)]
    return [(module.weight.detach().numpy().T.copy(), module.bias.detach().numpy().copy()) for module in linear]
