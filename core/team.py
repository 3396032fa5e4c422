"""What an environment tells a controller before the flight.

Internal: shared by flockopt's packages.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.camera import Camera
from flockopt.errors import InputError, unknown
from flockopt.observation import (
    ATTITUDE_KEYS,
    NEIGHBOR_SLOTS,
    Key,
    Keys,
    blank_rows,
    common_keys,
    objective_keys,
    problem_keys,
)
from flockopt.range_sensor import RangeSensor

TASK_PROBLEMS = {
    "track": "consensus",
    "navigate": "coupled",
    "allocate": "allocation",
    "watch": "watch",
    "assign": "assignment",
}
"""The kind of problem that each built-in task poses."""
TASKS = tuple(TASK_PROBLEMS)
PROBLEMS = (*TASK_PROBLEMS.values(), "aggregative", None)
MAX_DRONES = 10_000
CONTROL_RATE = 48  # Hz
DRONE_RADIUS = 0.063  # m; the smallest sphere that holds a Crazyflie's rotor tips
FLOOR_LEVEL = 0.01  # m; a hull whose goal leaves it less room than this over the floor is meant to land
LANDING_SPEED = 0.5  # m/s; the fastest touchdown that is no collision, both downwards and sideways
PLANNER_SHARE = 0.2  # of a limited bandwidth
BEACON_SHARE = 0.3  # of a limited bandwidth, at most
BEACON_FLOATS = 9  # position, velocity and the way to the targets
BYTES_PER_FLOAT = 4
WAKE_RADIUS = 0.24  # m; the spacing that Crazyflie swarms keep against downwash
_WAKE_DEPTH = 0.6  # m
ACTIONS = {
    "velocity": ("vx", "vy", "vz"),
    "velocity-yaw": ("vx", "vy", "vz", "yaw rate"),
    "attitude": ("roll", "pitch", "yaw rate", "thrust"),
    "rotors": ("rotor 0", "rotor 1", "rotor 2", "rotor 3"),
}
"""The columns of each kind of action."""
VELOCITY_ACTIONS = ("velocity", "velocity-yaw")
MAX_YAW_RATE = math.pi  # rad/s
MAX_TILT = math.pi / 4  # rad; the roll or pitch of an `attitude` action of 1


class DroneSpecs(NamedTuple):
    """The fields of `Team` that may differ between drones, each an array with an entry for each drone or row."""

    radius: Array
    max_speed: Array
    sensing_range: Array
    target_range: Array
    """Infinite where `Team.target_range` is None."""
    lag: Array
    reaction: Array
    braking: Array
    tilt_lag: Array
    motor_lag: Array
    max_acceleration: Array
    mass: Array
    max_thrust: Array

    def take(self, drones: Array) -> "DroneSpecs":
        """The entries of these drones, in an array of any shape."""
        return DroneSpecs._make(values[drones] for values in self)


def safe_bound(name: str, values: Sequence[float]) -> float:
    """The one of a mixed team's values that is safe to assume of every drone."""
    least = ("sensing_range", "target_range", "braking", "max_acceleration", "max_thrust")
    return min(values) if name in least else max(values)


class Objective(Protocol):
    """The part of a user's `Task` that the drones know: the problem, stated from one drone's row."""

    @property
    def problem(self) -> str | None: ...

    def cost(self, row: Observation) -> Any: ...

    def constraints(self, row: Observation) -> Any: ...


@dataclass(frozen=True, kw_only=True)
class Team:
    """The facts that every drone knows before take-off. Metres and seconds.

    `env.unwrapped.team` is one. Build your own to run a controller on real drones; the defaults
    describe a Crazyflie 2.1 with exact sensing.

    A command u takes effect `latency` after the measurement that it answers. The drone then wants
    the acceleration (u - v) / `lag`, up to `max_acceleration`, and reaches it with the time constant
    `tilt_lag` sideways and `motor_lag` vertically.

    In a mixed team, `drones` has each drone's own figures. The fields of the same names then hold what is safe to
    assume of any drone: the largest radius, speed and lags, and the least ranges, braking and acceleration.
    """

    task: str
    """The task's name. Controllers go by its `problem`."""
    num_drones: int
    edges: tuple[tuple[int, int], ...] | None
    """(sender, receiver) pairs of a fixed graph; None when links follow distance."""
    directed: bool = False
    """Whether `edges` carry messages one way only."""
    max_links: int = 8
    """The most neighbours that a drone can have."""
    rounds: int = 10
    """Exchanges of messages in a control step, unless `bandwidth` allows fewer."""
    delay: float = 0.0
    """How late a message between drones arrives."""
    loss: float = 0.0
    """The chance that a message is lost."""
    outages: bool = False
    """Whether links or drones drop out in flight."""
    dt: float = 1 / CONTROL_RATE
    """The length of a control step."""
    max_speed: float = 1.0
    """The speed of an action of length 1, in m/s. In a mixed team, each drone's action is a share of its own."""
    planar: bool = True
    """Whether the drones hold their heights."""
    sensing_range: float = 1.0
    """From a drone's centre to the farthest surface that it senses."""
    radius: float = DRONE_RADIUS
    """Of a drone's spherical hull."""
    lag: float = 0.22
    """Time constant of the onboard velocity loop."""
    reaction: float = 0.105
    """What tilting and the wait for the next command add to the lag when a drone brakes, without `latency`."""
    braking: float = 2.38
    """Deceleration that a drone can count on, in m/s^2."""
    cohesion: float = 0.0
    """In `navigate`, the weight of staying with graph neighbours."""
    position_noise: float = 0.0
    """Standard deviation of each measured coordinate of a drone."""
    target_noise: float = 0.0
    """The same for a target."""
    target_spread: float = 2.0
    """A bound on the distance from any target to the targets' centre at take-off."""
    geofence: tuple[tuple[float, ...], tuple[float, ...]] | None = None
    """Lowest and highest corner."""
    bandwidth: float | None = None
    """Bytes a second that one drone may send; None for no limit."""
    tilt_lag: float = 0.1754
    """How long the sideways acceleration trails the one that the velocity loop wants."""
    motor_lag: float = 0.072
    """The same for the vertical acceleration."""
    max_acceleration: float = 3.57
    """The most that the velocity loop asks for, in m/s^2."""
    mass: float = 0.0319
    """Of the airframe, in kg."""
    max_thrust: float = 0.12
    """Of one rotor, in newtons."""
    variation: float = 0.0
    """The share by which a drone's mass, thrust and motor lag may differ from the airframe's."""
    latency: float = 0.0
    """From a measurement to the moment when the command that answers it takes effect."""
    velocity_noise: float = 0.0
    """Standard deviation of each measured velocity component, in m/s."""
    position_bias: float = 0.0
    """RMS length of a slowly varying position error, which drones that are close together share."""
    estimated_target_velocity: bool = False
    """Whether a target's velocity is estimated from its measured positions, and so is late and noisy."""
    downwash: bool = False
    """Whether a drone's wake pushes on those below it."""
    silent: bool = False
    """Whether the drones send nothing at all, and only sense where their graph neighbours are."""
    target_weights: tuple[float, float] | None = None
    """The least and largest eigenvalue of `target_weight`, where drones weigh their targets unequally."""
    fences: int = 0
    """How many private half-planes bound the formation's centre, over the whole team."""
    rail: bool = False
    """Whether the formation's centre must stay on a line that all drones know."""
    occlusion: bool = False
    """Whether obstacles hide what lies behind them."""
    obstacle_noise: float = 0.0
    """Standard deviation of each sensed coordinate of an obstacle."""
    wall_loss: float = 0.0
    """The further chance to lose a message for each obstacle in its way."""
    quantization: float = 0.0
    """The step to which the numbers in a controller's messages are rounded; zero for none."""
    num_targets: int = 0
    """In `watch` and `assign`, how many targets there are over the whole flight. A target's id is its number.
    Zero if the team is `anonymous`."""
    target_range: float | None = None
    """How far a drone sees a target; None for any distance."""
    detection: float = 1.0
    """The chance that a drone sees a target in its view, in one step."""
    action: str = "velocity"
    """What the columns of an action are. With any other than `velocity`, the observation has the attitude."""
    max_yaw_rate: float = MAX_YAW_RATE
    """The yaw rate of an action of 1, in rad/s."""
    per_drone: Mapping[str, Sequence[float]] = field(default_factory=dict, hash=False)
    """What differs between drones, as in `{"radius": [0.06, 0.15]}`. Each list is repeated along the team."""
    range_sensor: RangeSensor | None = None
    """What fills the observation's `scan` keys, if it has them."""
    camera: Camera | None = None
    """Every drone's forward camera, if they have one."""
    standoff: float = 0.0
    """In `watch`, the distance to keep from a target's centre."""
    compounds: tuple[tuple[int, Any], ...] = field(default=(), compare=False, repr=False)
    """Under `known_map`, the number and the geometry of each still obstacle that was read from a file."""
    keys: tuple[tuple[str, Key], ...] = field(default=(), compare=False, repr=False)
    """Further keys of the observation, from the task and the sensors."""
    objective: Objective | None = field(default=None, compare=False, repr=False)
    """The user's `Task`, which states the drones' costs. None for a built-in task."""

    def __post_init__(self) -> None:
        if self.action not in ACTIONS:
            raise InputError(unknown("action", self.action, ACTIONS))
        lists = {name: _checked_list(name, values)[: self.num_drones] for name, values in self.per_drone.items()}
        vars(self).update({name: safe_bound(name, values) for name, values in lists.items()})
        vars(self)["per_drone"] = {name: values for name, values in lists.items() if len(set(values)) > 1}

    @cached_property
    def drones(self) -> DroneSpecs:
        """Each drone's own figures, (N,), whether the team is mixed or not."""
        scalars = {name: getattr(self, name) for name in DroneSpecs._fields}
        given = scalars | {"target_range": self.target_range or math.inf} | dict(self.per_drone)
        return DroneSpecs._make(np.resize(np.array(values, float), self.num_drones) for values in given.values())

    def like(self, drone: int) -> Self:
        """The team as it would be if every drone were like this one."""
        own: dict[str, Any] = {name: values[drone % len(values)] for name, values in self.per_drone.items()}
        return replace(self, per_drone={}, **own) if own else self

    def tabulate(self, function: Callable[[Self], Any]) -> Array:
        """`function(self.like(i))` for each drone i, along a first axis. It is called once for each kind of drone."""
        _, first, kind = np.unique(np.column_stack(self.drones), axis=0, return_index=True, return_inverse=True)
        return np.array([function(self.like(drone)) for drone in first.tolist()])[kind.reshape(-1)]

    def neighbor_radius(self, obs: Observation) -> Array:
        """The radius of each sensed drone, shaped like `neighbor_mask`. Only a team of mixed sizes observes it."""
        if "neighbor_radius" in obs:
            return obs["neighbor_radius"]
        return np.full(obs["neighbor_mask"].shape, self.radius, np.float32)

    @property
    def problem(self) -> str | None:
        """The kind of problem that the task poses, as in `Task.problem`."""
        return self.objective.problem if self.objective else TASK_PROBLEMS.get(self.task)

    @property
    def told(self) -> bool:
        """Whether the `obstacle_` keys tell the drones what is near. If not, they have only their scans."""
        return self.range_sensor is None or self.range_sensor.ideal

    @property
    def anonymous(self) -> bool:
        """Whether the drones know neither which target they have detected, nor how many there are."""
        return bool(self.camera and self.camera.anonymous)

    def observation_keys(self) -> Keys:
        """Every key of this team's observation, with the shape and type of one drone's row."""
        keys = common_keys(self.max_links) | problem_keys(self.problem, self.max_links, self.num_targets)
        if self.range_sensor:
            keys |= self.range_sensor.keys()
        if self.camera:
            keys |= self.camera.keys(detects=self.task == "watch")
        if self.anonymous:
            keys = {name: key for name, key in keys.items() if not name.startswith("sighting_")}
        if self.wall_loss:
            keys["link_loss"] = Key((self.max_links,))
        if "radius" in self.per_drone:
            keys["neighbor_radius"] = Key((NEIGHBOR_SLOTS,), blank=self.radius)
        if self.action != "velocity":
            keys |= ATTITUDE_KEYS
        return keys | objective_keys(bool(self.target_weights), self.fences, self.rail) | dict(self.keys)

    def blank_observation(self) -> Observation:
        """An observation to fill in from your own sensors: every key, with a row for each drone.

        The drones are active, unbounded and linked as `edges` says, and sense no target, drone or obstacle, so
        they hold their positions. Set `position`, `velocity` and `time` at least: a controller starts afresh at time 0.
        """
        obs = blank_rows(self.observation_keys(), self.num_drones)
        senders: list[set[int]] = [set() for _ in range(self.num_drones)]
        for sender, receiver in self.edges or ():
            senders[receiver].add(sender)
            if not self.directed:
                senders[sender].add(receiver)
        for drone, heard in enumerate(senders):
            if len(heard) > self.max_links:
                raise InputError(f"edges give drone {drone} {len(heard)} neighbours; raise max_links to at least that")
            obs["link_id"][drone, : len(heard)] = sorted(heard)
            obs["link_mask"][drone, : len(heard)] = 1
        return obs

    @property
    def wake(self) -> tuple[float, float] | None:
        """How far apart two drones' centres must be, sideways or else vertically, to be out of each other's wake.

        None in planar flight and without downwash.
        """
        size = self.radius / DRONE_RADIUS
        return (WAKE_RADIUS * size, _WAKE_DEPTH * size) if self.downwash and not self.planar else None

    @property
    def planner_bandwidth(self) -> float | None:
        """The part of `bandwidth` that is set aside for the planner."""
        if self.silent:
            return 0.0
        return None if self.bandwidth is None else PLANNER_SHARE * self.bandwidth

    @property
    def beacon_period(self) -> int:
        """Control steps from one of a drone's beacons to the next. They fill the observation's `link_` keys."""
        return beacon_period(self.bandwidth, self.dt)

    @property
    def controller_bandwidth(self) -> float | None:
        """Bytes a second that beacons and the planner leave for the controller; None for no limit."""
        if self.silent:
            return 0.0
        if self.bandwidth is None:
            return None
        return (1 - PLANNER_SHARE) * self.bandwidth - BEACON_FLOATS * BYTES_PER_FLOAT / (self.beacon_period * self.dt)

    def rounds_per_step(self, floats: float) -> float:
        """The rounds that fit in a control step when a drone sends `floats` numbers in each.

        At most `rounds`, and a fraction where `bandwidth` is short: 0.25 is one round in four steps.
        """
        if self.controller_bandwidth is None or floats <= 0:
            return self.rounds
        return min(self.rounds, self.controller_bandwidth * self.dt / (floats * BYTES_PER_FLOAT))

    def stopping_distance(self, speed: float) -> float:
        """A bound on how far a drone flies on from where it was measured at `speed` (m/s), if told to stop."""
        lag = self.lag + self.reaction
        return (lag + self.latency) * speed + max(speed - self.braking * lag, 0.0) ** 2 / (2 * self.braking)

    @property
    def dim(self) -> int:
        """How many coordinates the drones are free to choose."""
        return 2 if self.planar else 3


def _checked_list(name: str, values: Sequence[float]) -> tuple[float, ...]:
    if name not in DroneSpecs._fields:
        raise InputError(f"per_drone: {unknown('field', name, DroneSpecs._fields)}")
    numbers = np.asarray(values)
    if numbers.dtype.kind not in "iuf" or numbers.ndim != 1 or not (numbers.size and (numbers > 0).all()):
        raise InputError(f"per_drone: {name} must be a list of positive numbers, not {values!r}")
    return tuple(numbers.astype(float).tolist())


def beacon_period(bandwidth: float | None, dt: float) -> int:
    """The fewest control steps between beacons that keep them within their share of `bandwidth`."""
    return 1 if bandwidth is None else math.ceil(BEACON_FLOATS * BYTES_PER_FLOAT / (BEACON_SHARE * bandwidth * dt))
