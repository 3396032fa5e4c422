"""Flying by a schedule, which is what drones do while people walk in lanes: decentralized prioritized planning.

A drone plans its way in space and time round the people whom it expects and round the schedules of the other drones,
and floods its own. The drones take turns, so each plans with what the others have just announced.
"""

import threading
from typing import Annotated

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.radio import Channel
from flockopt.controllers.base.records import Record
from flockopt.controllers.motion.obstacles import Neighbors, Obstacles, Surroundings
from flockopt.controllers.motion.vectors import horizontal
from flockopt.controllers.navigation.avoidance.steering import ARRIVAL_GAIN
from flockopt.controllers.navigation.mapping.free_space import clearance
from flockopt.controllers.navigation.mapping.storage import Map, map_of
from flockopt.controllers.navigation.people.prediction import MOST_PEOPLE, charge_people, guess_lanes, watch_people
from flockopt.controllers.navigation.people.roadmaps import LocalGraph, lay_roadmap
from flockopt.controllers.navigation.people.space_time import (
    SLICES,
    STEPS,
    Footprint,
    TimeExpandedGraph,
    charge,
    slice_time,
    solve,
    step_time,
    trace,
)
from flockopt.controllers.navigation.people.trails import PersonTrail
from flockopt.controllers.navigation.records import ASIDE, DIRECT, SCHEDULED, Drone, PlannerState
from flockopt.controllers.navigation.routing.lattice import workspace
from flockopt.controllers.navigation.routing.polylines import make_straight
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.controllers.sharing.flooding import STAMP, Flood, FloodTable, publish, stamps
from flockopt.kernel import Vec, add, clamp, dot, inlined, kernel, load, norm, sub, subroutine

_DECISIONS = 4  # from one schedule to the next; a drone that rests at its aim waits twice as long
_LIFE = 3.0  # s; of a schedule that is not renewed
_KNOTS = 16  # of a schedule as it is sent, each a step and a place
_FIRM, _FIRST_KNOT = 1, 2  # in a record, after its stamp
_MEETING = 60.0  # for each second too near to a drone that is flying, or cannot make way
_PUSHING = 2.0  # the same for one that is waiting, and has the time to make way
_NOTICE = 1.5  # s; that time
_UNHEARD = 2.0  # s; for which a drone with no schedule is taken to fly straight on
_BUFFER = 0.1  # m
_SLACK = 0.5  # s
_CHASE = 1.2  # s; a drone that a person would reach so soon hurries, to gain the room that a corner or a niche takes
_HASTE = 1.6  # times as fast as scheduled
_SETTLED = 0.12  # m; from its aim, within which a drone that is to stay there is left to its controller

_local = threading.local()


class TimedPlan(Record):
    planned_at: float
    flown: float  # s; of it
    path: Annotated[Array, ("f8", (STEPS, 2))]


class PrioritizedPlanner:
    """For the rows that are among people. All plan with the `settings` of the largest and slowest drone."""

    def __init__(self, channel: Channel, settings: PlannerSettings, obs: Observation) -> None:
        rows = len(obs["time"])
        self._team = channel.team
        self._settings = settings
        self._active = np.zeros(rows, bool)
        self._due = np.zeros(rows, np.int64)
        self._roadmaps = LocalGraph.zeros(rows)
        self.people = PersonTrail.zeros(rows, MOST_PEOPLE)
        self.schedules = TimedPlan.zeros(rows)
        self.flood = Flood(channel, obs, (channel.team.num_drones, _FIRST_KNOT + 3 * _KNOTS))

    def restart(self, rows: Array) -> None:
        self.flood.restart(rows)
        self.people["count"][rows] = self._roadmaps["good_until"][rows] = 0

    def step(
        self, state: PlannerState, active: Array, obs: Observation, neighbors: Neighbors, obstacles: Obstacles
    ) -> None:
        """Renew the schedules that are due among the `active` rows, and steer each drone that has one."""
        if (changed := (active != self._active).nonzero()[0]).size:
            self.restart(changed)
            self._active = active
        now = stamps(self._team, obs)
        table = self.flood.table
        count = _find_due(state, self._active, neighbors, obstacles, self.people, self.schedules, table, self._due)
        for row in self._due[:count].tolist():
            self._renew(state, row, now[row], neighbors)
        _keep_to(self._settings, state, obstacles, self.schedules)
        table.waiting[~active] = False
        self.flood.spread(obs, now, 1)

    def _renew(self, state: PlannerState, row: int, stamp: float, neighbors: Neighbors) -> None:
        settings = self._settings
        roadmaps = self._roadmaps
        table = self.flood.table
        time = float(state.drones["time"][row])
        space = workspace(state.maps.patches.shape[1])
        grid = _local.grid = vars(_local).get("grid") or TimeExpandedGraph.empty()
        grid.penalty[:] = grid.on_path[:] = 0.0
        lay_roadmap(settings, state, row, space, roadmaps)
        guess_lanes(state, row, space, self.people[row])
        charge_people(settings, time, self.people[row], roadmaps, row, grid)
        _charge_drones(settings, state, row, table, neighbors, roadmaps, grid)
        solve(settings, roadmaps, row, grid)
        path = self.schedules["path"][row]
        state.drones["is_scheduled"][row] = found = trace(settings, state, row, roadmaps, grid, path)
        self.schedules["planned_at"][row] = time
        self.schedules["flown"][row] = 0.0
        if found:
            _announce(settings, state, row, path, table, stamp, grid)


@inlined
def _knot(record: Array, k: int) -> Vec:
    """Its place, and its step in place of a height."""
    at = _FIRST_KNOT + 3 * k
    return (record[at + 1] * 1.0, record[at + 2] * 1.0, record[at] * 1.0)


@inlined
def _is_pressed(settings: PlannerSettings, drone: Drone, planned_at: float, table: FloodTable, row: int) -> bool:
    """Whether a drone close by has lately announced that it cannot make way. Those in a queue must replan at once."""
    for slot in range(table.records.shape[1]):
        record = table.records[row, slot]
        is_news = (table.arrived[row, slot] - 1) * settings.dt > planned_at - settings.dt / 2 and slot != drone.index
        is_near = norm(horizontal(sub(_knot(record, 0), load(drone.position)))) < 4 * settings.spacing
        if is_news and is_near and record[_FIRM] > 0:
            return True
    return False


@kernel
def _find_due(
    state: PlannerState,
    active: Array,
    neighbors: Neighbors,
    obstacles: Obstacles,
    people: Array,
    schedules: Array,
    table: FloodTable,
    due: Array,
) -> int:
    """Let the drones whose turn it is watch the people. List the rows that are to plan in `due`, and count them."""
    count = 0
    for i in range(len(active)):
        settings = state.settings[i]
        drone = state.drones[i]
        drone.is_scheduled &= active[i]
        period = _DECISIONS * settings.tick
        since_turn = round(drone.time / settings.dt) + period - drone.index * period // table.records.shape[1]
        if not active[i] or since_turn % settings.tick:
            continue
        is_surprised = watch_people(settings, drone, state.tracks[i], Surroundings(neighbors, obstacles, i), people[i])
        has_turn = since_turn % (2 * period if drone.mode == DIRECT else period) == 0
        if is_surprised or has_turn or _is_pressed(settings, drone, schedules[i].planned_at, table, i):
            due[count] = i
            count += 1
    return count


@inlined
def _age(settings: PlannerSettings, drone: Drone, table: FloodTable, row: int, slot: int) -> float:
    """That of another drone's schedule, or `_LIFE` if there is none."""
    stamp = table.records[row, slot, STAMP]
    return drone.time - (stamp - 1) * settings.dt if stamp > 0 and slot != drone.index else _LIFE


@subroutine
def _write_announced(settings: PlannerSettings, record: Array, age: float, grid: TimeExpandedGraph) -> None:
    """Make another drone's schedule the prediction in `grid`."""
    k = 0
    for at in range(SLICES):
        step = 2 * at + 0.5 + age / step_time(settings)
        while k < _KNOTS - 2 and _knot(record, k + 1)[2] < step:
            k += 1
        leg = sub(_knot(record, k + 1), _knot(record, k))
        share = clamp((step - _knot(record, k)[2]) / max(leg[2], 1.0), 0.0, 1.0)
        grid.centers[at, 0], grid.centers[at, 1], _ = add(_knot(record, k), leg, share)
        is_waiting = norm(horizontal(leg)) <= 0.05 * settings.pitch * leg[2] or share == 1
        may_yield = is_waiting and slice_time(settings, at) > _NOTICE and not record[_FIRM]
        grid.costs[at] = _PUSHING if may_yield else _MEETING


@inlined
def _has_announced(settings: PlannerSettings, drone: Drone, table: FloodTable, row: int, place: Vec) -> bool:
    """Whether a schedule has been heard that passes a place about now."""
    for slot in range(table.records.shape[1]):
        age = _age(settings, drone, table, row, slot)
        apart = norm(horizontal(sub(_knot(table.records[row, slot], 0), place)))
        if age < _LIFE and apart < settings.spacing + min(age, 0.5) * settings.speed / 2:
            return True
    return False


@kernel
def _charge_drones(
    settings: PlannerSettings,
    state: PlannerState,
    row: int,
    table: FloodTable,
    neighbors: Neighbors,
    roadmaps: Array,
    grid: TimeExpandedGraph,
) -> None:
    """Those whose schedules have been heard, and those that are only sensed."""
    drone = state.drones[row]
    footprint = Footprint(settings.spacing, _BUFFER, _SLACK, 1.0, 0.0)
    for slot in range(table.records.shape[1]):
        age = _age(settings, drone, table, row, slot)
        if age < _LIFE:
            _write_announced(settings, table.records[row, slot], age, grid)
            charge(settings, roadmaps[row], grid, footprint)
    for k in range(neighbors.mask.shape[1]):
        position = load(neighbors.position[row, k])
        velocity = load(neighbors.velocity[row, k])
        if neighbors.mask[row, k] and not _has_announced(
            settings, drone, table, row, add(position, velocity, settings.lag)
        ):
            for at in range(SLICES):
                ahead = slice_time(settings, at)
                grid.centers[at, 0], grid.centers[at, 1], _ = add(position, velocity, min(ahead, _UNHEARD))
                grid.costs[at] = _MEETING if ahead < _UNHEARD else _PUSHING
            charge(settings, roadmaps[row], grid, footprint)


@inlined
def _on_path(path: Array, step: int) -> Vec:
    return (path[step, 0], path[step, 1], 1.0 * step)


@inlined
def _write_knots(path: Array, record: Array) -> None:
    """The steps that describe a path best: the one that the others miss most is added, until none is missed by 2 cm."""
    for k in range(_KNOTS):
        record[_FIRST_KNOT + 3 * k] = (STEPS - 1) * (k > 0)
    for count in range(2, _KNOTS):
        worst = (0.02, 0, 0)
        for k in range(count - 1):
            first = int(record[_FIRST_KNOT + 3 * k])
            last = int(record[_FIRST_KNOT + 3 * k + 3])
            leg = sub(_on_path(path, last), _on_path(path, first))
            for step in range(first + 1, last):
                miss = norm(sub(add(_on_path(path, first), leg, (step - first) / leg[2]), _on_path(path, step)))
                worst = (miss, k + 1, step) if miss > worst[0] else worst
        if not worst[1]:
            break
        for k in range(count, worst[1], -1):
            record[_FIRST_KNOT + 3 * k] = record[_FIRST_KNOT + 3 * k - 3]
        record[_FIRST_KNOT + 3 * worst[1]] = worst[2]
    for at in range(_FIRST_KNOT, len(record), 3):
        record[at + 1], record[at + 2], _ = _on_path(path, int(record[at]))


@kernel
def _announce(
    settings: PlannerSettings,
    state: PlannerState,
    row: int,
    path: Array,
    table: FloodTable,
    now: float,
    grid: TimeExpandedGraph,
) -> None:
    """Flood a schedule. One that runs into another's is marked as firm: its drone has found no way round."""
    drone = state.drones[row]
    record = table.records[row, drone.index]
    record[_FIRM] = 0.0
    for slot in range(table.records.shape[1]):
        age = _age(settings, drone, table, row, slot)
        if age < _LIFE:
            _write_announced(settings, table.records[row, slot], age, grid)
            for at in range(SLICES):
                apart = (path[2 * at, 0] - grid.centers[at, 0], path[2 * at, 1] - grid.centers[at, 1], 0.0)
                record[_FIRM] = max(record[_FIRM], 1.0 * (norm(apart) < 0.8 * settings.spacing))
    _write_knots(path, record)
    publish(table, row, drone.index, now)


@inlined
def _place(settings: PlannerSettings, path: Array, seconds: float, height: float) -> Vec:
    """Where a path is so long after its first step."""
    steps = min(seconds / step_time(settings), STEPS - 1.001)
    k = int(steps)
    x, y, _ = add(_on_path(path, k), sub(_on_path(path, k + 1), _on_path(path, k)), steps - k)
    return (x, y, height)


@inlined
def _is_chased(settings: PlannerSettings, obstacles: Obstacles, i: int) -> bool:
    for k in range(obstacles.mask.shape[1]):
        approach = dot(load(obstacles.velocity[i, k]), load(obstacles.normal[i, k]))
        if obstacles.mask[i, k] and obstacles.distance[i, k] < settings.clearance + _CHASE * approach:
            return approach > 0
    return False


@inlined
def _in_sight(settings: PlannerSettings, obstacles: Map, path: Array, seconds: float, position: Vec) -> Vec:
    """`_place`, or the last one before it that a drone which has fallen behind can fly straight to."""
    needed = settings.clearance / 2
    place = _place(settings, path, seconds, position[2])
    while seconds > step_time(settings) and clearance(obstacles, position, place, needed) < needed:
        seconds -= step_time(settings)
        place = _place(settings, path, seconds, position[2])
    return place


@kernel
def _keep_to(settings: PlannerSettings, state: PlannerState, obstacles: Obstacles, schedules: Array) -> None:
    """Put the route ASIDE so far ahead on the schedule that a drone which makes for it is on time."""
    for i in range(len(schedules)):
        drone = state.drones[i]
        if not drone.is_scheduled:
            continue
        aim = load(drone.aim)
        position = load(drone.position)
        path = schedules[i].path
        flown = schedules[i].flown
        schedules[i].flown += settings.dt * (_HASTE if _is_chased(settings, obstacles, i) else 1.0)
        place = _in_sight(settings, map_of(state.maps, i), path, flown + 1 / ARRIVAL_GAIN, position)
        farthest = 0.0
        for point in (position, place, _place(settings, path, flown + 1.0, position[2])):
            farthest = max(farthest, norm(horizontal(sub(point, aim))))
        drone.mode = DIRECT if farthest < _SETTLED else SCHEDULED
        make_straight(state.routes[i, ASIDE], place, place)
