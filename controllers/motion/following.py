"""Flying a reference point: the layer between an algorithm's iterate and a velocity command."""

import math
from abc import abstractmethod
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.rows import arrays_of
from flockopt.controllers.contract import Controller
from flockopt.controllers.motion.stopping import for_each_row
from flockopt.kernel import ZERO, Vec, add, clamp, dot, inlined, kernel, limit, load, scale, store, sub
from flockopt.team import FLOOR_LEVEL, Team

POSITION, VELOCITY, ACCELERATION, JERK = range(4)  # of the reference, in a drone's row of `Follower._motion`
_TARGET_KEYS = ("target_center", "target_center_velocity", "target_count", "offset")
_HOLD_SHARE = 0.192  # of a step; what holding a command for one step adds to the lag
_LEAST_TURN = 0.11  # s; the smoother's own lag hides any quicker turn
_DIFFERENCE_TIME = 0.04  # s; smooths the measured velocity's derivative
_ON_TRACK = 0.04  # m
_CRUISE = 0.3  # m; the height of the way to a goal on the floor
_GLIDE_SLOPE = 2.0  # of the descent to it
_PAD = 0.015  # m; how near it the descent aims
_STAND_IN_LEAK = 0.3  # 1/s
_BANDWIDTH = 8.0  # rad/s; with exact data and perfect links
_HALVING_AGE = 0.2  # s; of messages


def message_age(team: Team) -> float:
    """How old a neighbour's last message is on average, in s, at one try a step."""
    loss = min(1 - (1 - team.loss) * (1 - team.wall_loss), 0.99)
    return team.delay + team.dt * loss / (1 - loss)


class StandInGains(NamedTuple):
    """How the stand-in for a missing target follows a drone's reference."""

    position_gain: float = 6.0  # 1/s
    velocity_gain: float = 9.0  # 1/s^2


class Smoother(NamedTuple):
    """A cubic fading-memory filter."""

    position_gain: float
    velocity_gain: float
    acceleration_gain: float
    jerk_gain: float
    jump: float  # m; the largest surprise that counts as motion

    @classmethod
    def of(cls, team: Team, bandwidth: float) -> "Smoother":
        keep = math.exp(-bandwidth * team.dt)
        dt = team.dt
        return cls(
            1 - keep**4,
            (1 - keep) ** 2 * (11 + 14 * keep + 11 * keep**2) / (6 * dt),
            2 * (1 - keep) ** 3 * (1 + keep) / dt**2,
            (1 - keep) ** 4 / dt**3,
            0.05 + 4 * team.target_noise,
        )


class FollowingLaw(NamedTuple):
    """The inverse of the drone's response, as weights on the derivatives of the reference and of the error."""

    dt: float
    max_speed: float
    position_gain: float
    lead: float  # s, on the reference's acceleration
    jerk_lead: float  # s^2
    vertical_jerk_lead: float
    coasting: float  # s, on the velocity error
    damping: float  # s^2, on the acceleration error
    vertical_damping: float
    floor_level: float  # m; a reference below this is a landing
    straight: bool = False  # whether a drone that has fallen behind steers straight at the reference

    @classmethod
    def of(cls, team: Team, position_gain: float) -> "FollowingLaw":
        lag = team.lag
        latency = team.latency
        delay = latency + _HOLD_SHARE * team.dt
        turning = (team.tilt_lag, team.motor_lag)
        jerk_lead, vertical_jerk_lead = (
            lag * max(turn + latency + team.dt / 2, _LEAST_TURN) + latency**2 / 2 for turn in turning
        )
        # A loop that turns within a third of its lag is damped well enough by itself.
        damping, vertical_damping = (lag * max(turn + latency - lag / 3, 0.0) for turn in turning)
        leads = (lag + delay, jerk_lead, vertical_jerk_lead)
        floor_level = -math.inf if team.planar else team.radius + FLOOR_LEVEL + team.target_noise
        feedback = (lag + latency, damping, vertical_damping)
        return cls(team.dt, float(team.max_speed), position_gain, *leads, *feedback, floor_level)


class Follower(Controller):
    """Commands the reference's velocity, feedback on the distance to it, and a lead for the drone's lag.

    The algorithm runs on the reference and never on the drone, so the drone's inertia cannot make
    it chatter, and a drone that is held back winds nothing up. The reference's derivatives come
    from a cubic fading-memory filter whose `bandwidth` (rad/s) falls smoothly with the noise and with the age of
    messages. It is the same for every method.
    """

    batched = takes_seed_lists = thread_safe = True

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        self._require_positive("position_gain", "bandwidth")
        self._smoother = Smoother.of(team, self.gains["bandwidth"])
        self._following = FollowingLaw.of(team, float(self.gains["position_gain"]))
        self._stand_in_gains = StandInGains()

    def default_gains(self) -> dict[str, Any]:
        team = self.team
        noise = max(team.target_noise, team.position_noise / 10)
        sharpest = _BANDWIDTH * (1.75 if team.fences else 1.0)  # the optimum turns a corner wherever a fence binds
        slowing = max(math.sqrt(noise / 0.002), message_age(team) / _HALVING_AGE)
        return {
            "position_gain": 3.0 / (1 + 2 * team.latency / team.lag),
            "bandwidth": max(_BANDWIDTH / (_BANDWIDTH / sharpest + slowing), 1.0),
        }

    @abstractmethod
    def reference(self, obs: Observation, target: Array, target_velocity: Array) -> Array:
        """Where each drone should be now, (M, team.dim), given the centre of its targets."""

    def start(self, obs: Observation, rows: Array | None) -> None:
        if rows is None:
            count = len(obs["time"])
            self._motion = np.zeros((count, 4, 3))
            self._stand_in = np.zeros((count, 2, 3))
            self._clock = np.zeros(count)
            self._trailing = np.zeros((count, 3))
            law = partial(FollowingLaw.of, position_gain=self._following.position_gain)
            self._row_laws = for_each_row(self.team, count, law, own_response=True)
        chosen = slice(None) if rows is None else rows
        self._motion[chosen] = self._stand_in[chosen] = self._trailing[chosen] = 0.0
        self._clock[chosen] = obs["time"][chosen]  # a drone that restarts in mid-flight shares the others' clock
        self._motion[chosen, POSITION] = self._stand_in[chosen, POSITION] = obs["position"][chosen]

    def targets(self, obs: Observation) -> tuple[Array, Array]:
        """The centre of each drone's targets and its velocity, (M, team.dim), with stand-ins for none."""
        shape = (len(self._clock), self.team.dim)
        target, velocity = np.empty(shape), np.empty(shape)
        center, drift, count, offset = arrays_of(obs, _TARGET_KEYS)
        law = (self.team.problem == "consensus", self._stand_in_gains, self.team.dt)
        _targets(center, drift, count, offset, *law, self._motion, self._stand_in, target, velocity)
        return target, velocity

    def command(self, obs: Observation) -> Array:
        team = self.team
        reference = np.ascontiguousarray(self.reference(obs, *self.targets(obs)))
        self._clock += team.dt
        velocity = np.empty((len(reference), 3))
        measured = (obs["position"], obs["velocity"])
        memory = (self._motion, self._trailing)
        _follow(self._smoother, self._row_laws, self._following.straight, reference, *measured, *memory, velocity)
        return velocity

    def goal(self, obs: Observation) -> tuple[Array, Array] | None:
        return self._motion[:, POSITION], self._motion[:, VELOCITY]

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
    law: StandInGains,
    dt: float,
    motion: Array,
    stand_in: Array,
    target: Array,
    target_velocity: Array,
) -> None:
    """A drone that senses no target still needs a cost.

    In `track` it uses a slow copy of its own reference, so it relays the team's answer and hardly
    pulls on it. In the other tasks it keeps to where it last saw its target, or to its start.
    """
    for i in range(len(target)):
        position = load(stand_in[i, POSITION])
        velocity = load(stand_in[i, VELOCITY])
        if tracking:
            behind = sub(load(motion[i, POSITION]), position)
            position = add(add(position, velocity, dt), behind, law.position_gain * dt)
            velocity = add(scale(velocity, 1 - _STAND_IN_LEAK * dt), behind, law.velocity_gain * dt)
        elif count[i] > 0:
            position = load(center[i])
        store(stand_in[i, POSITION], position)
        store(stand_in[i, VELOCITY], velocity)
        for a in range(target.shape[1]):
            target[i, a] = center[i, a] if count[i] > 0 else position[a] - tracking * offset[i, a]
            target_velocity[i, a] = drift[i, a] if count[i] > 0 else 0.0


@inlined
def _smooth(smoother: Smoother, dt: float, max_speed: float, wanted: Vec, motion: Array) -> None:
    """Fold the reference into one drone's row of `Follower._motion`."""
    position = load(motion[POSITION])
    velocity = load(motion[VELOCITY])
    acceleration = load(motion[ACCELERATION])
    jerk = load(motion[JERK])
    position = add(add(add(position, velocity, dt), acceleration, dt**2 / 2), jerk, dt**3 / 6)
    velocity = add(add(velocity, acceleration, dt), jerk, dt**2 / 2)
    acceleration = add(acceleration, jerk, dt)
    surprise = limit(sub(wanted, position), smoother.jump)  # a jump moves the point, but says little of its speed
    store(motion[POSITION], add(wanted, surprise, smoother.position_gain - 1))
    store(motion[VELOCITY], limit(add(velocity, surprise, smoother.velocity_gain), 2 * max_speed))
    store(motion[ACCELERATION], limit(add(acceleration, surprise, smoother.acceleration_gain), 5.0))
    store(motion[JERK], limit(add(jerk, surprise, smoother.jerk_gain), 10.0))


@inlined
def _by_axis(a: Vec, sideways: float, vertical: float) -> Vec:
    return (sideways * a[0], sideways * a[1], vertical * a[2])


@inlined
def _towards(velocity: Vec, gap: Vec) -> Vec:
    """`velocity` for a drone that is on track; for one that is `gap` behind, only its part along the gap.

    The straight way to a point in a convex workspace stays inside it, but the way to where that point is going may not.
    """
    along = scale(gap, dot(velocity, gap) / (dot(gap, gap) + 1e-18))
    return add(along, sub(velocity, along), 1 / (1 + dot(gap, gap) / _ON_TRACK**2))


@kernel
def _follow(
    smoother: Smoother,
    laws: Array,
    straight: bool,
    reference: Array,
    positions: Array,
    velocities: Array,
    motion: Array,
    trailing: Array,
    command: Array,
) -> None:
    for i in range(len(reference)):
        law = laws[i]
        height = reference[i, 2] if reference.shape[1] > 2 else motion[i, POSITION, 2]
        wanted = (reference[i, 0], reference[i, 1], height)
        if not abs(wanted[0]) + abs(wanted[1]) + abs(wanted[2]) < 1e9:  # a diverged algorithm: hover
            wanted = load(positions[i])
        _smooth(smoother, law.dt, law.max_speed, wanted, motion[i])
        velocity = load(motion[i, VELOCITY])
        acceleration = load(motion[i, ACCELERATION])
        jerk = load(motion[i, JERK])
        if straight:
            velocity = _towards(velocity, sub(load(motion[i, POSITION]), load(positions[i])))
        slower = sub(velocity, load(velocities[i]))
        slowing = scale(sub(slower, load(trailing[i])), 1 / (_DIFFERENCE_TIME + law.dt))
        store(trailing[i], add(load(trailing[i]), slowing, law.dt))
        # How far behind the drone would end up if it were left alone. Commands move that at once.
        behind = add(sub(load(motion[i, POSITION]), load(positions[i])), slower, law.coasting)
        behind = add(behind, _by_axis(slowing, law.damping, law.vertical_damping))
        if wanted[2] < law.floor_level:  # cruise above the floor, and come down only over the goal
            miss = math.hypot(wanted[0] - positions[i, 0], wanted[1] - positions[i, 1])
            miss += law.coasting * math.hypot(velocity[0], velocity[1])
            height = clamp(_GLIDE_SLOPE * (miss - _PAD), 0.0, law.floor_level + _CRUISE)
            behind = (behind[0], behind[1], height - positions[i, 2] - law.coasting * velocities[i, 2])
            velocity = _by_axis(velocity, 1.0, 0.0)
            acceleration = _by_axis(acceleration, 1.0, 0.0)
            jerk = ZERO
        # Leading into the reference's turns is right only for a drone that keeps up; it would cut the corner.
        lead = add(_by_axis(jerk, law.jerk_lead, law.vertical_jerk_lead), acceleration, law.lead)
        keeping_up = 1 / (1 + dot(behind, behind) / _ON_TRACK**2)
        store(command[i], add(add(velocity, lead, keeping_up), behind, law.position_gain))
