"""Four drones swap places in gym-pybullet-drones' own `CtrlAviary`, with its PID and its logger."""

import numpy as np
from gym_pybullet_drones.control.DSLPIDControl import DSLPIDControl
from gym_pybullet_drones.envs.CtrlAviary import CtrlAviary
from gym_pybullet_drones.utils.enums import DroneModel
from gym_pybullet_drones.utils.Logger import Logger

import flockopt

RATE = 48
START = np.array([[-1.0, 0.0, 1.0], [0.0, -1.1, 1.0], [1.2, 0.0, 1.0], [0.0, 1.3, 1.0]])
GOALS = np.roll(START, 2, axis=0)

# `lag` and `reaction` describe how their PID follows a velocity, so that the filter brakes in time.
team = flockopt.Team(task="navigate", num_drones=4, edges=None, lag=0.135, reaction=0.2)
policy = flockopt.make_controller("direct", team)
builder = flockopt.ObservationBuilder(team)
aviary = CtrlAviary(num_drones=4, initial_xyzs=START, pyb_freq=240, ctrl_freq=RATE)
pids = [DSLPIDControl(DroneModel.CF2X) for _ in START]
logger = Logger(RATE, output_folder="out", num_drones=4)

states = aviary.reset()[0]
for step in range(10 * RATE):
    obs = builder.observation(step / RATE, states[:, :3], states[:, 10:13], targets=GOALS)
    velocities = policy(obs) * team.max_speed
    rpm = np.zeros((4, 4))
    for k, (pid, state) in enumerate(zip(pids, states, strict=True)):
        level = np.append(state[:2], START[k, 2])  # the team is planar, so the PID holds the height
        rpm[k] = pid.computeControlFromState(1 / RATE, state, level, target_vel=velocities[k])[0]
        logger.log(k, step / RATE, state)
    states = aviary.step(rpm)[0]
aviary.close()
logger.save()
print(f"{np.linalg.norm(states[:, :3] - GOALS, axis=1).max():.3f} m from the goals")
