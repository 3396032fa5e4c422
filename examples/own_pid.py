"""gym-pybullet-drones' `DSLPIDControl` flies a circle through the `rotors` action."""

import numpy as np
from gym_pybullet_drones.control.DSLPIDControl import DSLPIDControl
from gym_pybullet_drones.utils.enums import DroneModel

import flockopt

circle = [[t, np.cos(0.6 * t), np.sin(0.6 * t), 1] for t in np.arange(0, 13, 0.25)]
# `ideal` is their Crazyflie, for which the PID is tuned.
drones = {"start": [[1, 0, 1]], "airframe": "ideal", "action": "rotors"}
env = flockopt.make_env(flockopt.Scenario(task="navigate", duration=12, drones=drones, targets=[{"waypoints": circle}]))
team = env.unwrapped.team
pid = DSLPIDControl(DroneModel.CF2X)

obs, info = env.reset(seed=0)
errors = []
while "is_success" not in info:
    state = [obs[key][0] for key in ("position", "orientation", "velocity", "angular_velocity")]
    rpm, *_ = pid.computeControl(team.dt, *state, obs["target_center"][0], target_vel=obs["target_center_velocity"][0])
    thrust = pid.KF * rpm[::-1] ** 2  # they number the rotors clockwise from the front right
    obs, *_, info = env.step([2 * thrust / team.max_thrust - 1])
    errors.append(info["slot_error"])
env.close()
print(f"{1000 * np.mean(errors[len(errors) // 3 :]):.0f} mm from the moving target, {info['collisions']} contacts")
