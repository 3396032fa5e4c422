"""What stands between the agents' commands and the drones. It knows nothing of the controller.

It has no clock and does no input or output: each step it is told the time and the telemetry, and returns orders.
"""

import math
from dataclasses import dataclass, fields
from enum import Enum
from numbers import Real
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import InputError
from flockopt.live.backend import DESCENT_SPEED, Order, Orders, Telemetry
from flockopt.team import Team

_HOLD_GAIN = 2.0  # 1/s
_HOLD_SPEED = 0.5  # m/s; the fastest that the supervisor itself moves a drone
_AT_POINT = 0.03  # m
_AT_REST = 0.08  # m/s
_TAKE_OFF_SLACK = 8.0  # s beyond the climb itself
_TAKE_OFF_DRIFT = 0.5  # m sideways from the start
_LONGEST_APPROACH = 3.0  # s for stopping over the place to land
_LANDING_SLACK = 2.0  # s beyond the descent itself
_ON_FLOOR = 0.01  # m between the hull and the floor
_LANDING_GAP = 2 * _AT_POINT + 0.02  # m between two hulls; each may come down a little off its place


@dataclass(frozen=True, kw_only=True)
class Limits:
    """When the supervisor steps in. Seconds, metres and volts."""

    stale_command: float = 0.1
    """A drone whose last command is older holds its position."""
    longest_hold: float = 20.0
    """The team lands if a drone has had no command for so long."""
    link_silence: float = 0.3
    """A drone that has not reported for so long has lost its link."""
    low_battery: float = 3.2
    """In flight, under load."""
    low_battery_time: float = 1.0
    """How long the voltage must stay low. It dips whenever a drone climbs."""
    battery_warning: float = 3.8
    """Before arming."""
    battery_to_arm: float = 3.7
    start_tolerance: float = 0.15
    """How far from its start a drone may stand."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise InputError(f"the limit {field.name} must be a positive number, not {value!r}")


class Phase(Enum):
    TAKING_OFF = "taking off"
    FLYING = "flying"
    LANDING = "landing"
    DOWN = "down"


class Event(NamedTuple):
    time: float
    text: str


class Supervisor:
    """Takes the drones up to `start`, (N, 3), passes their commands on while all is well, and lands them.

    A fault of one drone lands the whole team, since the others cannot keep clear of a drone that they cannot
    see or steer.

    Attributes:
        reason: why it is landing or has landed; None until then.
        status: for each drone `flying`, `holding`, `landing`, `landed`, `stopped` or `lost`.
    """

    def __init__(self, team: Team, start: Array, limits: Limits, now: float, airborne: bool) -> None:
        count = team.num_drones
        self.phase = Phase.FLYING if airborne else Phase.TAKING_OFF
        self.reason: str | None = None
        self.status = np.full(count, "flying", object)
        self.events: list[Event] = []
        self._team = team
        self._limits = limits
        self._began = now
        self._anchor = np.array(start, float)  # the point that each drone holds, or lands on
        self._grounded = self._anchor[:, 2] < team.radius + _ON_FLOOR  # it starts its task from the floor
        self._battery_fine_at = np.full(count, now)
        self._approach_ends: float | None = None
        self._descent_ends = np.full(count, math.inf)

    def land(self, now: float, reason: str) -> None:
        """Begin to land the team, unless that has begun."""
        if self.phase in (Phase.TAKING_OFF, Phase.FLYING):
            self.phase = Phase.LANDING
            self.reason = reason
            self.status[:] = "landing"
            self.events.append(Event(now, f"landing: {reason}"))

    def stop(self, now: float, reason: str) -> None:
        """Note that the motors have been stopped."""
        self.phase = Phase.DOWN
        self.reason = self.reason or reason
        self.status[self.status != "landed"] = "stopped"
        self.events.append(Event(now, f"motors stopped: {reason}"))

    def update(self, now: float, telemetry: Telemetry, command: Array, age: Array) -> Orders:
        """The orders for one step. `command` is each agent's last velocity, (N, 3), and `age` its age in seconds."""
        if fault := self._fault(now, telemetry, age):
            self.land(now, fault)
        if self.phase is Phase.TAKING_OFF:
            return self._take_off(now, telemetry)
        if self.phase is Phase.FLYING:
            return self._fly(now, telemetry, command, age)
        if self.phase is Phase.LANDING:
            return self._descend(now, telemetry)
        return Orders(np.full(len(command), Order.OFF), np.zeros_like(command))

    def _fault(self, now: float, telemetry: Telemetry, age: Array) -> str | None:
        limits = self._limits
        position = telemetry.bodies.position
        self._battery_fine_at[telemetry.battery >= limits.low_battery] = now
        faults = {
            "lost its link": telemetry.silence > limits.link_silence,
            "lost tracking": ~telemetry.tracked,
            "has a low battery": now - self._battery_fine_at > limits.low_battery_time,
        }
        if self.phase is Phase.FLYING:
            faults["reached the geofence"] = self._at_fence(position)
            faults[f"has had no command for {limits.longest_hold:g} s"] = age > limits.longest_hold
        if self.phase is Phase.TAKING_OFF:
            faults["drifted off in take-off"] = np.hypot(*(position - self._anchor)[:, :2].T) > _TAKE_OFF_DRIFT
            overdue = now - self._began > self._anchor[:, 2].max() / _HOLD_SPEED + _TAKE_OFF_SLACK
            faults["did not settle at its start"] = overdue & ~self._is_settled(telemetry)
        return next((f"drone {drones.argmax()} {text}" for text, drones in faults.items() if drones.any()), None)

    def _at_fence(self, position: Array) -> Array:
        if self._team.geofence is None:
            return np.zeros(len(position), bool)
        low, high = np.array(self._team.geofence)
        if low[2] <= 0:  # the floor is no fence
            low[2] = -math.inf
        return ((position - self._team.radius <= low) | (position + self._team.radius >= high)).any(axis=1)

    def _take_off(self, now: float, telemetry: Telemetry) -> Orders:
        if self._is_settled(telemetry).all():
            self.phase = Phase.FLYING
            self.events.append(Event(now, "handed over to the agents"))
        return Orders(np.where(self._grounded, Order.OFF, Order.FLY), self._holding_velocity(telemetry))

    def _is_settled(self, telemetry: Telemetry) -> Array:
        """Whether each drone is at rest at its anchor, as nearly as its sensors can tell."""
        team = self._team
        bodies = telemetry.bodies
        near = np.linalg.norm(bodies.position - self._anchor, axis=1) < _AT_POINT + 3 * team.position_noise
        slow = np.linalg.norm(bodies.velocity, axis=1) < _AT_REST + 3 * team.velocity_noise
        return near & slow | self._grounded & (self.phase is Phase.TAKING_OFF)

    def _fly(self, now: float, telemetry: Telemetry, command: Array, age: Array) -> Orders:
        holds = ~(age <= self._limits.stale_command) | ~np.isfinite(command).all(axis=1)
        for drone in np.flatnonzero(holds != (self.status == "holding")):
            text = "holds its position: its command is stale" if holds[drone] else "follows its agent again"
            self.events.append(Event(now, f"drone {drone} {text}"))
            self._anchor[drone] = self._resting_point(telemetry)[drone]
        self.status[:] = np.where(holds, "holding", "flying")
        velocity = np.where(holds[:, None], self._holding_velocity(telemetry), command) if holds.any() else command
        return Orders(np.full(len(command), Order.FLY), velocity)

    def _resting_point(self, telemetry: Telemetry) -> Array:
        """Where each drone would come to rest if it were told to stop."""
        return telemetry.bodies.position + (self._team.lag + self._team.latency) * telemetry.bodies.velocity

    def _holding_velocity(self, telemetry: Telemetry) -> Array:
        velocity = _HOLD_GAIN * (self._anchor - self._resting_point(telemetry))
        return velocity / np.maximum(np.linalg.norm(velocity, axis=1, keepdims=True) / _HOLD_SPEED, 1.0)

    def _descend(self, now: float, telemetry: Telemetry) -> Orders:
        """Each drone stops over a free place and then lands by itself. One that cannot be steered lands at once."""
        if self._approach_ends is None:
            self._approach_ends = now + _LONGEST_APPROACH
            self._anchor = landing_places(self._resting_point(telemetry), 2 * self._team.radius + _LANDING_GAP)
        height = telemetry.bodies.position[:, 2]
        silent = telemetry.silence > self._limits.link_silence
        blind = silent | ~telemetry.tracked
        on_floor = ~blind & (height < self._team.radius + _ON_FLOOR)
        # They go down together, so that none is overtaken by a drone from above.
        ready = (self._is_settled(telemetry) | blind | on_floor).all() or now >= self._approach_ends
        begins = (ready | blind) & np.isinf(self._descent_ends)
        self._descent_ends[begins] = now + np.maximum(height[begins], 0.0) / DESCENT_SPEED + _LANDING_SLACK
        ends = (self.status == "landing") & (on_floor | (now >= self._descent_ends))
        self.status[ends] = np.where(silent[ends], "lost", "landed")
        order = np.where(np.isinf(self._descent_ends), Order.FLY, Order.LAND)
        order[self.status != "landing"] = Order.OFF
        if (order == Order.OFF).all():
            self.phase = Phase.DOWN
            self.events.append(Event(now, "down"))
        return Orders(order, self._holding_velocity(telemetry))


def landing_places(points: Array, spacing: float) -> Array:
    """`points`, each moved sideways as little as leaves `spacing` to those of the lower drones."""
    angles = np.linspace(0, math.tau, 16, endpoint=False)
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    places = points.copy()
    order = np.argsort(points[:, 2], kind="stable")
    for rank, drone in enumerate(order[1:], 1):
        taken = places[order[:rank], :2]
        others = np.delete(places[:, :2], drone, axis=0)
        candidates = points[drone, None, :2]
        reach = 0.0
        while not (free := _least_distance(candidates, taken) >= spacing).any():
            reach += spacing / 4
            candidates = points[drone, :2] + reach * ring
        places[drone, :2] = candidates[free][_least_distance(candidates[free], others).argmax()]
    return places


def _least_distance(points: Array, others: Array) -> Array:
    return np.linalg.norm(points[:, None] - others, axis=2).min(axis=1)
