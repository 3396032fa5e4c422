"""Fly the five-Crazyflie experiment with a plain `env.step` loop."""

import gymnasium as gym

import flockopt


def main() -> None:
    env = gym.make("flockopt/Track-v0", scenario="lab")  # add render_mode="human" to watch
    policy = flockopt.make_controller("barrier", env)
    obs, info = env.reset(seed=0)
    policy.reset(seed=0)
    terminated = truncated = False
    while not (terminated or truncated):
        obs, _, terminated, truncated, info = env.step(policy(obs))
    env.close()
    print(f"{info['collisions']} collisions, final centre error {1e3 * info['center_error']:.2f} mm")


if __name__ == "__main__":
    main()
