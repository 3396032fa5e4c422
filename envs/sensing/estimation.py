"""Estimating a target's velocity from its measured positions, with a constant-acceleration Kalman filter."""

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.records import AGE, CONTROL_DT, PATH_ACCELERATION, PATH_VELOCITY
from flockopt.kernel import ZERO, Vec, add, load, norm, store, sub, subroutine

_JERK_DENSITY = 0.005  # (m/s^3)^2 s; of a target that is carried or driven through a lab
_FIRST_SPEED = 4.0  # m/s; a standard deviation before any measurement
_FIRST_ACCELERATION = 0.5  # m/s^2; likewise
_LEAST_NOISE = 1e-4  # m
_GATE = 6.0  # standard deviations
_LEAST_GATE = 0.005  # m
_SETTLED = 240  # steps after which the gains no longer change


def estimator_gains(noise: float) -> Array:
    """A row for each step tracked: the gains on position, velocity and acceleration, and the largest credible miss."""
    dt = CONTROL_DT
    variance = max(noise, _LEAST_NOISE) ** 2
    motion = np.array([[1, dt, dt**2 / 2], [0, 1, dt], [0, 0, 1]])
    jerk = np.array([dt**2 / 6, dt / 2, 1])
    covariance = np.diag([variance, _FIRST_SPEED**2, _FIRST_ACCELERATION**2])
    rows = []
    for _ in range(_SETTLED):
        covariance = motion @ covariance @ motion.T + _JERK_DENSITY * dt * np.outer(jerk, jerk)
        spread = covariance[0, 0] + variance
        gain = covariance[0] / spread
        rows.append([*gain, _GATE * np.sqrt(spread) + _LEAST_GATE])
        covariance = covariance - spread * np.outer(gain, gain)
    return np.array(rows)


@subroutine
def estimate_velocity(gains: Array, estimate: Array, measured: Vec) -> Vec:
    """Fold a measurement into a row of `EpisodeState.estimate`. A target that jumps is tracked afresh."""
    age = int(estimate[AGE])
    velocity = load(estimate, PATH_VELOCITY)
    acceleration = load(estimate, PATH_ACCELERATION)
    position = add(add(load(estimate), velocity, CONTROL_DT), acceleration, CONTROL_DT**2 / 2)
    miss = sub(measured, position)
    row = gains[min(max(age, 1), len(gains)) - 1]
    (position_gain, velocity_gain, acceleration_gain) = load(row)
    gate = row[-1]
    if age == 0 or norm(miss) > gate:
        position = measured
        velocity = ZERO
        acceleration = ZERO
        age = 0
    else:
        position = add(position, miss, position_gain)
        velocity = add(add(velocity, acceleration, CONTROL_DT), miss, velocity_gain)
        acceleration = add(acceleration, miss, acceleration_gain)
    store(estimate, position)
    store(estimate, velocity, PATH_VELOCITY)
    store(estimate, acceleration, PATH_ACCELERATION)
    estimate[AGE] = age + 1
    return velocity
