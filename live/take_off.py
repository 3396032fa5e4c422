"""Taking off: a low hover, a check of the heading there, and the climb to the starts."""

import math

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.room import Room
from flockopt.live.backend import Telemetry
from flockopt.live.guidance import SPEED, Guidance
from flockopt.team import FLOOR_LEVEL, Team

_LOW_HOVER = 0.08  # m over the floor; a drone that flies wrongly there is soon down again
_SLACK = 10.0  # s beyond the climb itself
_DRIFT = 0.3  # m sideways from its way
_NUDGE_SPEED = 0.2  # m/s
_NUDGE_TIME = 0.4  # s
_CHECK_TIME = 0.9  # s; the estimate first follows the drone's own idea of the heading, and only then the fixes
_RISEN = 0.04  # m short of the low hover
_MOST_CORRECTION = 0.06  # m in about a second, by which the fixes pull an estimate away from its own velocity
_CORRECTION_TIME = 1.0  # s


class TakeOff:
    """Flies drones from the floor at `stand` to `start`, both (N, 3). One that starts on the floor stays there.

    A drone that is told only its position takes its nose for the x axis (kalman_core.c). If that is wrong, it pushes
    off at an angle to every command. So the team is nudged sideways at a low hover, to see where each goes.

    Attributes:
        flying: (N,) which leave the floor.
        turned: (N,) which went astray by more than `tolerance` degrees in that check, or were seen to before it ended.
    """

    def __init__(
        self, team: Team, room: Room, guidance: Guidance, stand: Array, start: Array, now: float, tolerance: float
    ) -> None:
        self.flying = start[:, 2] >= team.drones.radius + FLOOR_LEVEL
        self.turned = np.zeros(team.num_drones, bool)
        self._tolerance = tolerance
        self._last = now, stand
        self._correction = np.zeros((team.num_drones, 2))
        self._guidance = guidance
        self._start = start
        self._low = np.column_stack([stand[:, :2], np.minimum(stand[:, 2] + _LOW_HOVER, start[:, 2])])
        self._nudge = _roomiest_way(room, self._low)
        self._deadline = now + start[:, 2].max() / SPEED + _SLACK
        self._nudged_at = math.inf
        self._nudged_from = stand
        self._checked = False
        self._climbing = np.zeros(team.num_drones, bool)

    def velocity(self, now: float, telemetry: Telemetry) -> Array:
        bodies = telemetry.bodies
        self._check_heading(now, telemetry)
        if not self._checked:
            velocity = self._guidance.velocity(bodies, self._low)
            velocity[bodies.position[:, 2] < self._low[:, 2] - _RISEN, 2] = SPEED
            if now >= self._nudged_at:
                velocity[:, :2] = _NUDGE_SPEED * self._nudge * (now - self._nudged_at < _NUDGE_TIME)
            return velocity
        below = np.column_stack([self._start[:, :2], self._low[:, 2]])
        self._climbing |= self._guidance.is_near(bodies, np.column_stack([below[:, :2], bodies.position[:, 2]]))
        return self._guidance.velocity(bodies, np.where(self._climbing[:, None], self._start, below))

    def unsettled(self, telemetry: Telemetry) -> Array:
        """Which are not yet at rest at their starts."""
        bodies = telemetry.bodies
        return self.flying & ~(
            self._guidance.is_near(bodies, self._start) & self._guidance.is_slow(bodies) & self._checked
        )

    def faults(self, now: float, telemetry: Telemetry) -> dict[str, Array]:
        position = telemetry.bodies.position
        astray = np.minimum(*(np.hypot(*(position - place)[:, :2].T) for place in (self._low, self._start)))
        return {
            "does not face along x, or cannot hold a course": self.turned,
            "drifted off in take-off": astray > _DRIFT,
            "did not settle at its start": (now > self._deadline) & self.unsettled(telemetry),
        }

    def _check_heading(self, now: float, telemetry: Telemetry) -> None:
        position = telemetry.bodies.position
        unknown = self.flying & np.logical_not(telemetry.knows_heading) & (self._tolerance < 180)
        if self._checked or not unknown.any():
            self._checked = True
            return
        dt, moved = now - self._last[0], position - self._last[1]
        self._last = now, position
        self._correction += (moved - dt * telemetry.bodies.velocity)[:, :2] - dt / _CORRECTION_TIME * self._correction
        self.turned = unknown & (np.linalg.norm(self._correction, axis=1) > _MOST_CORRECTION)
        point = self._guidance.resting_point(telemetry.bodies)
        if math.isinf(self._nudged_at) and (position[:, 2] > self._low[:, 2] - _RISEN)[self.flying].all():
            self._nudged_at = now
            self._nudged_from = point
        elif now - self._nudged_at >= _CHECK_TIME:
            x, y = (point - self._nudged_from)[:, :2].T
            self.astray = np.angle((x + 1j * y) / complex(*self._nudge), deg=True)
            self.turned |= unknown & (np.abs(self.astray) > self._tolerance)
            self._checked = True


def _roomiest_way(room: Room, points: Array) -> Array:
    """Of four horizontal directions, the one that leads the drones least near to an obstacle."""
    ways = np.array([[1.0, 0.0, 0.0], [-1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, -1.0, 0.0]])
    return max(ways, key=lambda way: room.still.distance(points + _NUDGE_SPEED * _NUDGE_TIME * way, 1.0).min())[:2]
