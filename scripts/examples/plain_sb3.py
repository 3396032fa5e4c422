"""Plain Stable-Baselines3 on the Gymnasium environment: one drone learns to reach its target."""

import sys

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

import flockopt


def main(steps: int = 40_000) -> None:
    env = gym.make("flockopt/Track-v0", scenario="open", num_drones=1, duration=4, physics="fast")
    env = gym.wrappers.FilterObservation(env, ["position", "velocity", "target_center"])
    env = Monitor(flockopt.FlattenTeam(env))
    model = PPO("MlpPolicy", env, gamma=0.97, learning_rate=1e-3, seed=0, device="cpu")
    before, _ = evaluate_policy(model, env)
    after, _ = evaluate_policy(model.learn(steps), env)
    print(f"return of an episode: {before:.0f} before training, {after:.0f} after")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
