"""Landing a team: brake, plan, move over a clear place, come down, and stop the motors on the floor."""

import math

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.room import Room
from flockopt.live.backend import LANDING_REPEATS, Order, Telemetry, landing_time
from flockopt.live.guidance import Guidance
from flockopt.live.limits import Limits, is_silent, is_tracked
from flockopt.live.routes import DESCENT_SPEED, Corridor, landing_route, straight_down
from flockopt.team import Team

TOUCHDOWN_SPEED = 0.2  # m/s
NEAR_FLOOR = 0.1  # m over the resting height. The positioning system may be so far off between two places
_AT_FLOOR = 0.004  # m
_STALL_TIME = 0.5  # s for which a drone that is told to descend must get no lower by
_STALL_DEPTH = 0.01  # m, to count as standing
_FLARE_HEIGHT = 0.15  # m
_LONGEST_BRAKING = 2.0  # s
_BLIND_BRAKING = 0.7  # s; after that, drifting on costs more than the speed that is left
_LONGEST_DROPOUT = 1.5  # s of silence beyond the limit; a drone that comes back sooner is steered down as usual
_BLIND_DRIFT = 0.3  # m; how far a drone strays as it lands by itself, with the estimator's drag set
_SLOWEST = 0.1  # m/s along its route; a drone that is slower still is left to land by itself
_SLACK = 6.0  # s


class Touchdown:
    """Finds the drones that stand on the floor, where their centres rest at the heights `rest`, (N,)."""

    def __init__(self, rest: Array) -> None:
        self.rest = rest
        self._lowest = np.full(len(rest), math.inf)
        self._lowest_at = np.zeros(len(rest))

    def is_down(self, now: float, height: Array, descending: Array) -> Array:
        """A drone is down at its resting height, or near it once it gets no lower although it is `descending`."""
        sinks = ~descending | (height < self._lowest - _STALL_DEPTH)
        self._lowest[sinks] = np.where(descending, height, math.inf)[sinks]
        self._lowest_at[sinks] = now
        stalled = (now - self._lowest_at > _STALL_TIME) & (height < self.rest + NEAR_FLOOR)
        return stalled | (height < self.rest + _AT_FLOOR)


class Landing:
    """Lands the drones that are `airborne`. One that cannot be steered brakes, and then lands by itself.

    Attributes:
        airborne: (N,) which still are.
        notes: what the supervisor should report, which it takes from here.
    """

    def __init__(
        self, team: Team, room: Room, limits: Limits, guidance: Guidance, rest: Array, airborne: Array, now: float
    ) -> None:
        count = team.num_drones
        self.airborne = airborne.copy()
        self.notes: list[str] = []
        self._team = team
        self._room = room
        self._limits = limits
        self._guidance = guidance
        self._touchdown = Touchdown(rest)
        self._began = now
        self._heard_at = np.full(count, now)
        self._tracked_at = np.full(count, now)
        self._corridors: list[Corridor] = []
        self._unplanned: list[int] = []
        self._descending = np.zeros(count, bool)
        self._overdue_at = np.full(count, math.inf)
        self._by_itself_until = np.full(count, math.inf)

    def drop(self, drones: Array) -> None:
        """Let these come straight down, at once."""
        self._descending |= drones

    def update(self, now: float, time: float, telemetry: Telemetry) -> tuple[Array, Array]:
        """The order and the velocity for each drone. `time` is the scenario's."""
        bodies = telemetry.bodies
        height = bodies.position[:, 2]
        heard = ~is_silent(self._limits, telemetry)
        steered = heard & is_tracked(self._limits, telemetry)
        self._give_up(now, height, heard, steered)
        by_itself = np.isfinite(self._by_itself_until)
        self.airborne &= ~(self._touchdown.is_down(now, height, self._descending & steered) & steered)
        self.airborne &= now < self._by_itself_until
        velocity = np.zeros((len(height), 3))
        if not self._corridors:
            self._brake(now, telemetry, steered & ~by_itself, by_itself | ~self.airborne)
        if self._unplanned:
            self._plan_next(now, time)
        if self._corridors:
            goal = np.array([corridor.route[1] for corridor in self._corridors])
            if not self._unplanned:
                self._descending |= steered & self._guidance.is_near(bodies, goal) & self._guidance.is_slow(bodies)
            else:
                goal = np.array([corridor.route[0] for corridor in self._corridors])
            velocity = self._guidance.velocity(bodies, goal)
        flaring = self._guidance.resting_point(bodies)[:, 2] < self._touchdown.rest + _FLARE_HEIGHT
        velocity[self._descending, 2] = -np.where(flaring, TOUCHDOWN_SPEED, DESCENT_SPEED)[self._descending]
        velocity[~steered] = 0.0
        return np.where(self.airborne, np.where(by_itself, Order.LAND, Order.FLY), Order.OFF), velocity

    def _give_up(self, now: float, height: Array, heard: Array, steered: Array) -> None:
        """Leave the drones that cannot be steered to land by themselves."""
        self._heard_at[heard] = now
        self._tracked_at[steered | ~heard] = now
        lost = (now - self._heard_at > _LONGEST_DROPOUT) | (now - self._tracked_at > _BLIND_BRAKING)
        for drone in np.flatnonzero(
            (lost | (now > self._overdue_at)) & self.airborne & np.isinf(self._by_itself_until)
        ):
            self._by_itself_until[drone] = now + LANDING_REPEATS + landing_time(height[drone])
            self.notes.append(f"drone {drone} lands by itself, wherever it is")

    def _brake(self, now: float, telemetry: Telemetry, steered: Array, done: Array) -> None:
        """Once all have stopped, give each the room where it is, and list those that need a route: the lowest first."""
        stopped = done | self._descending | (steered & self._guidance.is_slow(telemetry.bodies))
        if not (stopped.all() or now - self._began > _LONGEST_BRAKING):
            return
        points = self._guidance.resting_point(telemetry.bodies)
        routed = self.airborne & steered & ~self._descending
        radii = self._team.drones.radius + _BLIND_DRIFT * (self.airborne & ~steered)
        for point, radius, needs_route in zip(points, radii, routed, strict=True):
            self._corridors.append(Corridor(np.tile(point, (3, 1)) if needs_route else straight_down(point), radius))
        self._unplanned = [drone for drone in np.argsort(points[:, 2], kind="stable").tolist() if routed[drone]]
        self._overdue_at = now + _SLACK + points[:, 2] / _SLOWEST

    def _plan_next(self, now: float, time: float) -> None:
        """One drone in a step, so that planning never holds the orders up for long."""
        drone = self._unplanned.pop(0)
        own = self._corridors[drone]
        others = self._corridors[:drone] + self._corridors[drone + 1 :]
        sets_off = time + len(self._unplanned) * self._team.dt
        route, is_clear = landing_route(self._team, self._room, drone, own.route[0], others, sets_off)
        self._corridors[drone] = own._replace(route=route)
        self._overdue_at[drone] += math.dist(route[0], route[1]) / _SLOWEST
        if not is_clear:
            self.notes.append(f"drone {drone} has no clear way down, and takes the widest")
