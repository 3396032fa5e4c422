"""How the supervisor itself flies a drone to a point."""

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.external import Bodies
from flockopt.team import Team

SPEED = 0.5  # m/s; the fastest that the supervisor moves a drone, sideways or vertically
AT_POINT = 0.03  # m
_GAIN = 2.0  # 1/s
_VERTICAL_GAIN = 4.0  # 1/s; the firmware begins short of the thrust to hover, and learns it only from the errors
_INTEGRAL_GAIN = 1.0  # 1/s^2; against wind and a tilted estimate, which the firmware leaves for half a minute
_MOST_INTEGRAL = 0.3  # m/s
_AT_REST = 0.08  # m/s


class Guidance:
    """A position loop for each drone. Goals are (N, 3)."""

    def __init__(self, team: Team) -> None:
        self._team = team
        self._lead = (team.drones.lag + team.latency)[:, None]
        self._integral = np.zeros((team.num_drones, 2))

    def resting_point(self, bodies: Bodies) -> Array:
        """Where each drone would come to rest if it were told to stop."""
        return bodies.position + self._lead * bodies.velocity

    def velocity(self, bodies: Bodies, goal: Array) -> Array:
        """For one control step."""
        miss = goal - self.resting_point(bodies)
        sideways = _GAIN * miss[:, :2]
        wanted = np.linalg.norm(sideways, axis=1, keepdims=True)
        speed = np.linalg.norm(bodies.velocity[:, :2], axis=1, keepdims=True)
        held_back = (speed < wanted / 2) & (wanted < SPEED) & (bodies.position[:, 2:] > self._team.radius)
        self._integral += _INTEGRAL_GAIN * self._team.dt * miss[:, :2] * held_back
        np.clip(self._integral, -_MOST_INTEGRAL, _MOST_INTEGRAL, out=self._integral)
        sideways = sideways / np.maximum(wanted / SPEED, 1.0) + self._integral
        return np.column_stack([sideways, np.clip(_VERTICAL_GAIN * miss[:, 2], -SPEED, SPEED)])

    def is_near(self, bodies: Bodies, goal: Array) -> Array:
        """As nearly as the sensors can tell."""
        return np.linalg.norm(bodies.position - goal, axis=1) < AT_POINT + 3 * self._team.position_noise

    def is_slow(self, bodies: Bodies) -> Array:
        return np.linalg.norm(bodies.velocity, axis=1) < _AT_REST + 3 * self._team.velocity_noise
