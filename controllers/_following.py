"""Flying a reference point: the layer between an algorithm's iterate and a velocity command."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.contract import Controller
from flockopt.kernel import add, dot, kernel, limit, load, scale, store, sub
from flockopt.team import Team

# Identified on the onboard loop, by regressing a lone drone's error on its path's derivatives:
_HOLD_LEAD = 0.004  # s; what holding a command for one step adds to the lag
_TILT_LEAD = 0.11  # s; the attitude loop, the motors and the filter below
_ON_TRACK = 0.04  # m
_STAND_IN_RATE, _STAND_IN_LEAK = 3.0, 0.3  # 1/s


class Follower(Controller):
    """Commands the reference's velocity, feedback on the distance to it, and a lead for the drone's lag.

    The algorithm runs on the reference and never on the drone, so the drone's inertia cannot make
    it chatter, and a drone that is held back winds nothing up. The reference's derivatives come
    from a cubic fading-memory filter whose `bandwidth` (rad/s) drops when the data are noisy.
    """

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        self._require_positive("position_gain", "bandwidth")
        keep, dt = math.exp(-self.gains["bandwidth"] * team.dt), team.dt
        self._filter_gains = (
            1 - keep**4,
            (1 - keep) ** 2 * (11 + 14 * keep + 11 * keep**2) / (6 * dt),
            2 * (1 - keep) ** 3 * (1 + keep) / dt**2,
            (1 - keep) ** 4 / dt**3,
        )

    def default_gains(self) -> dict[str, Any]:
        team = self.team
        noise = max(team.target_noise, team.position_noise / 10, 0.01 if self._bad_links() else 0.0)
        return {"position_gain": 3.0, "bandwidth": max(8.0 / (1 + math.sqrt(noise / 0.002)), 1.0)}

    def _bad_links(self) -> bool:
        return False

    @abstractmethod
    def reference(self, obs: Observation, target: Array, target_velocity: Array) -> Array:
        """Where each drone should be now, (M, team.dim), given the centre of its targets."""

    def start(self, obs: Observation, rows: Array | None) -> None:
        if rows is None:
            count = len(obs["time"])
            self._motion, self._stand_in = np.zeros((count, 4, 3)), np.zeros((count, 2, 3))
            self._clock = np.zeros(count)
        chosen = slice(None) if rows is None else rows
        self._motion[chosen] = self._stand_in[chosen] = self._clock[chosen] = 0.0
        self._motion[chosen, 0] = self._stand_in[chosen, 0] = obs["position"][chosen]

    def targets(self, obs: Observation) -> tuple[Array, Array]:
        """The centre of each drone's targets and its velocity, (M, team.dim), with stand-ins for none."""
        target, velocity = np.empty((2, len(self._clock), self.team.dim))
        sensed = (obs["target_center"], obs["target_center_velocity"], obs["target_count"], obs["offset"])
        _targets(*sensed, self.team.task == "track", self.team.dt, self._motion, self._stand_in, target, velocity)
        return target, velocity

    def command(self, obs: Observation) -> Array:
        team, reference = self.team, np.ascontiguousarray(self.reference(obs, *self.targets(obs)))
        self._clock += team.dt
        velocity = np.empty((len(reference), 3))
        law = (team.dt, team.lag, float(self.gains["position_gain"]), team.max_speed, 0.05 + 4 * team.target_noise)
        _follow(reference, obs["position"], obs["velocity"], self._filter_gains, law, self._motion, velocity)
        return velocity

    def goal(self, obs: Observation) -> tuple[Array, Array]:
        return self._motion[:, 0], self._motion[:, 1]

    def _flat(self, obs: Observation, key: str) -> Array:
        """A vector of the observation in the coordinates that the team is free to choose."""
        return obs[key][:, : self.team.dim].astype(float)


@kernel
def _targets(
    center: Array,
    drift: Array,
    count: Array,
    offset: Array,
    tracking: bool,
    dt: float,
    motion: Array,
    stand_in: Array,
    target: Array,
    velocity: Array,
) -> None:
    """A drone that senses no target still needs a cost.

    In `track` it uses a slow copy of its own reference, so it relays the team's answer and hardly
    pulls on it. In the other tasks it keeps to where it last saw its target, or to its start.
    """
    for i in range(len(target)):
        place, pace = load(stand_in[i, 0]), load(stand_in[i, 1])
        if tracking:
            behind = sub(load(motion[i, 0]), place)
            place = add(add(place, pace, dt), behind, 2 * _STAND_IN_RATE * dt)
            pace = add(scale(pace, 1 - _STAND_IN_LEAK * dt), behind, _STAND_IN_RATE**2 * dt)
        elif count[i] > 0:
            place = load(center[i])
        store(stand_in[i, 0], place)
        store(stand_in[i, 1], pace)
        for a in range(target.shape[1]):
            target[i, a] = center[i, a] if count[i] > 0 else place[a] - tracking * offset[i, a]
            velocity[i, a] = drift[i, a] if count[i] > 0 else 0.0


@kernel
def _follow(
    reference: Array,
    position: Array,
    velocity: Array,
    gains: tuple[float, float, float, float],
    law: tuple[float, float, float, float, float],
    motion: Array,
    command: Array,
) -> None:
    dt, lag, position_gain, max_speed, jump = law
    for i in range(len(reference)):
        place, pace, acceleration, jerk = (
            load(motion[i, 0]),
            load(motion[i, 1]),
            load(motion[i, 2]),
            load(motion[i, 3]),
        )
        place = add(add(add(place, pace, dt), acceleration, dt**2 / 2), jerk, dt**3 / 6)
        pace, acceleration = add(add(pace, acceleration, dt), jerk, dt**2 / 2), add(acceleration, jerk, dt)
        wanted = (reference[i, 0], reference[i, 1], reference[i, 2] if reference.shape[1] > 2 else place[2])
        if not abs(wanted[0]) + abs(wanted[1]) + abs(wanted[2]) < 1e9:  # a diverged algorithm: hover
            wanted = load(position[i])
        surprise = limit(sub(wanted, place), jump)  # a jump moves the point, but says little of its speed
        place = add(wanted, surprise, gains[0] - 1)
        pace = limit(add(pace, surprise, gains[1]), 2 * max_speed)
        acceleration, jerk = (
            limit(add(acceleration, surprise, gains[2]), 5.0),
            limit(add(jerk, surprise, gains[3]), 10.0),
        )
        for order, derivative in enumerate((place, pace, acceleration, jerk)):
            store(motion[i, order], derivative)
        behind = add(sub(place, load(position[i])), sub(pace, load(velocity[i])), lag)
        # Leading into the reference's turns is right only for a drone that keeps up; it would cut the corner.
        lead = add(scale(acceleration, lag + _HOLD_LEAD), jerk, lag * _TILT_LEAD)
        store(command[i], add(add(pace, lead, 1 / (1 + dot(behind, behind) / _ON_TRACK**2)), behind, position_gain))
