"""What stands between the agents' commands and the drones. It knows nothing of the controller.

It has no clock and does no input or output: each step it is told the time and the telemetry, and returns orders.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.room import Room
from flockopt.live.backend import Order, Orders, Telemetry
from flockopt.live.guidance import SPEED, Guidance
from flockopt.live.landing import NEAR_FLOOR, TOUCHDOWN_SPEED, Landing, Touchdown
from flockopt.live.limits import Limits, is_silent, is_tracked
from flockopt.live.monitors import BatteryMonitor, RunawayMonitor
from flockopt.live.routes import fence_gaps
from flockopt.live.take_off import TakeOff
from flockopt.team import FLOOR_LEVEL, Team

_LIFT_OFF = 0.02  # m/s; on the floor, a smaller upward command leaves the motors off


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

    `first` is their telemetry at time `now`, when `real` drones stand on the floor and others hover at their starts.
    A fault of one drone lands the whole team, since the others cannot keep clear of a drone that they cannot
    see or steer.

    Attributes:
        reason: why it is landing or has landed; None until then.
        status: for each drone `flying`, `holding`, `landing`, `landed`, `stopped`, `crashed` or `lost`.
        rest: (N,) the height of each drone's centre when it stands.
        last_heights: (N,) above that, as each drone last reported while its motors ran.
    """

    def __init__(
        self, team: Team, room: Room, start: Array, limits: Limits, now: float, first: Telemetry, real: bool
    ) -> None:
        count = team.num_drones
        self.phase = Phase.TAKING_OFF if real else Phase.FLYING
        self.reason: str | None = None
        self.status = np.full(count, "flying", object)
        self.events: list[Event] = []
        self.rest = first.bodies.position[:, 2].copy() if real else team.drones.radius
        self.last_heights = np.zeros(count)
        self._team = team
        self._room = room
        self._limits = limits
        self._real = real
        self._guidance = Guidance(team)
        self._take_off = TakeOff(
            team, room, self._guidance, first.bodies.position, start, now, limits.heading_tolerance
        )
        self._landing: Landing | None = None
        self._touchdown = Touchdown(self.rest)
        self._battery = BatteryMonitor(limits, first.battery, now)
        self._runaway = RunawayMonitor(limits, count, now)
        self._anchor = np.array(start, float)  # the point that a drone holds while its command is stale
        self._orders = Orders(np.full(count, Order.OFF if real else Order.FLY), np.zeros((count, 3)), np.zeros(count))
        self._has_slowed = False

    def land(self, now: float, reason: str) -> None:
        """Begin to land the team, unless that has begun."""
        if self.phase in (Phase.TAKING_OFF, Phase.FLYING):
            self.reason = reason
            self.status[:] = "landing"
            self.events.append(Event(now, f"landing: {reason}"))
            airborne = self._orders.order != Order.OFF
            self._landing = Landing(self._team, self._room, self._limits, self._guidance, self.rest, airborne, now)
            self.phase = Phase.LANDING

    def stop(self, now: float, reason: str) -> None:
        """Note that the motors have been stopped."""
        self.reason = self.reason or reason
        self.status[np.isin(self.status, ["flying", "holding", "landing"])] = "stopped"
        self.events.append(Event(now, f"motors stopped: {reason}"))
        self.phase = Phase.DOWN

    def give_up(self, now: float) -> None:
        """Note that the drones were left to land by themselves, unwatched."""
        self.status[self.status == "landing"] = "lost"
        self.events.append(Event(now, "down, as far as is known"))
        self.phase = Phase.DOWN

    def update(self, now: float, time: float, telemetry: Telemetry, command: Array, age: Array) -> Orders:
        """The orders for one step. `time` is the scenario's.

        `command` is each agent's last velocity and yaw rate, (N, 4), and `age` its age in seconds.
        """
        count = self._team.num_drones
        self._watch(now, telemetry, age)
        order, velocity, yaw_rate = np.full(count, Order.OFF), np.zeros((count, 3)), np.zeros(count)
        if self.phase is Phase.TAKING_OFF:
            order[self._take_off.flying] = Order.FLY
            velocity = self._take_off.velocity(now, telemetry)
            if not (self._take_off.unsettled(telemetry) | self._take_off.turned).any():
                self.events.append(Event(now, "handed over to the agents"))
                self.phase = Phase.FLYING
        elif self.phase is Phase.FLYING:
            order, velocity, yaw_rate = self._fly(now, telemetry, command, age)
        elif self.phase is Phase.LANDING:
            order, velocity = self._descend(now, time, telemetry)
        order[self.status == "stopped"] = Order.STOP
        self._orders = Orders(order, velocity, yaw_rate, time)
        return self._orders

    def _watch(self, now: float, telemetry: Telemetry, age: Array) -> None:
        """Land the team on a fault, and give up the drones that are beyond help."""
        limits, dt = self._limits, self._team.dt
        powered = np.isin(self._orders.order, [Order.FLY, Order.LAND])
        running_away = self._real & powered & self._runaway.is_running_away(now, dt, telemetry, self._orders.velocity)
        self.last_heights[powered] = (telemetry.bodies.position[:, 2] - self.rest)[powered]
        crashed = telemetry.crashed & ~np.isin(self.status, ["stopped", "crashed"])
        faults = {
            "has crashed": crashed,
            "ran away": running_away,
            "lost its link": is_silent(limits, telemetry),
            "lost tracking": ~is_tracked(limits, telemetry),
            "has a low battery": self._battery.is_low(now, dt, telemetry, powered),
        }
        if self.phase is Phase.FLYING:
            faults["reached the geofence"] = np.asarray((self._fence_gaps(telemetry) <= 0).any(axis=1))
            faults[f"has had no command for {limits.longest_hold:g} s"] = age > limits.longest_hold
        if self.phase is Phase.TAKING_OFF:
            faults |= self._take_off.faults(now, telemetry)
        if fault := next((f"drone {drones.argmax()} {text}" for text, drones in faults.items() if drones.any()), None):
            self.land(now, fault)
        for drones, status, text in (
            (running_away, "stopped", "runs away, so its motors are stopped"),
            (crashed, "crashed", "has crashed, says its firmware"),
        ):
            self.events += [Event(now, f"drone {drone} {text}") for drone in np.flatnonzero(drones)]
            self.status[drones] = status

    def _fence_gaps(self, telemetry: Telemetry) -> Array:
        return fence_gaps(self._team, telemetry.bodies.position) - self._team.drones.radius[:, None]

    def _fly(self, now: float, telemetry: Telemetry, command: Array, age: Array) -> tuple[Array, Array, Array]:
        holds = ~(age <= self._limits.stale_command) | ~np.isfinite(command).all(axis=1)
        for drone in np.flatnonzero(holds != (self.status == "holding")):
            text = "holds its position: its command is stale" if holds[drone] else "follows its agent again"
            self.events.append(Event(now, f"drone {drone} {text}"))
            self._anchor[drone] = self._guidance.resting_point(telemetry.bodies)[drone]
        self.status[:] = np.where(holds, "holding", "flying")
        velocity, yaw_rate = command[:, :3].copy(), np.where(holds, 0.0, command[:, 3])
        if holds.any():
            self._anchor[~holds] = self._guidance.resting_point(telemetry.bodies)[~holds]
            velocity[holds] = self._guidance.velocity(telemetry.bodies, self._anchor)[holds]
        order = np.full(len(command), Order.FLY)
        if self._real:
            self._leave_room_to_coast(now, telemetry, velocity)
            order[self._set_down(now, telemetry, velocity)] = Order.OFF
        return order, velocity, yaw_rate

    def _leave_room_to_coast(self, now: float, telemetry: Telemetry, velocity: Array) -> None:
        """Slow each drone, in its own direction, until it would stay in the geofence if its radio died now."""
        coast = self._limits.coast_time * np.hstack([-velocity, velocity])
        excess = (coast / self._fence_gaps(telemetry)).max(axis=1)
        velocity /= np.maximum(excess, 1.0)[:, None]
        if excess.max() > 1 and not self._has_slowed:
            self._has_slowed = True
            self.events.append(Event(now, f"slowing drone {excess.argmax()}, and any other that nears the geofence"))

    def _set_down(self, now: float, telemetry: Telemetry, velocity: Array) -> Array:
        """Which drones stand. One whose hull is at the floor and that does not climb is first let down on its legs.

        A velocity of zero would run the motors at nearly the drone's weight (position_controller_pid.c).
        """
        height = telemetry.bodies.position[:, 2]
        stands = self._orders.order == Order.OFF
        settling = (velocity[:, 2] <= _LIFT_OFF) & (stands | (height < self._team.drones.radius + FLOOR_LEVEL))
        velocity[settling] = [0.0, 0.0, -TOUCHDOWN_SPEED]
        return settling & (self._touchdown.is_down(now, height, settling) | stands)

    def _descend(self, now: float, time: float, telemetry: Telemetry) -> tuple[Array, Array]:
        landing = self._landing
        assert landing is not None
        landing.airborne &= self.status == "landing"
        turned = self._take_off.turned
        landing.drop(turned)
        order, velocity = landing.update(now, time, telemetry)
        velocity[turned, :2] = telemetry.bodies.velocity[turned, :2]  # it stays level, since any push would go wrong
        velocity[turned, 2] = -SPEED
        self.events += [Event(now, note) for note in landing.notes]
        landing.notes.clear()
        ends = (self.status == "landing") & ~landing.airborne
        unseen = is_silent(self._limits, telemetry) & (telemetry.bodies.position[:, 2] > self.rest + NEAR_FLOOR)
        self.status[ends] = np.where(unseen, "lost", "landed")[ends]
        if not landing.airborne.any():
            self.events.append(Event(now, "down"))
            self.phase = Phase.DOWN
        return order, velocity
