"""Spreading a large team over the doors, after the traffic flow optimisation of Chen et al. (2024).

Each drone floods the narrow places on its route. The others' searches pay a penalty there, most of all against its
direction, and the drones take turns to search again. So streams that go opposite ways come to use different doors.
"""

import math

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.radio import Channel
from flockopt.controllers.motion.vectors import horizontal
from flockopt.controllers.navigation.coordination.narrows import is_narrow
from flockopt.controllers.navigation.coordination.progress import Progress
from flockopt.controllers.navigation.mapping.storage import map_of
from flockopt.controllers.navigation.records import MAIN, Drone, PlannerState, Route
from flockopt.controllers.navigation.routing.lattice import Context, Workspace, workspace
from flockopt.controllers.navigation.routing.polylines import length_of, point_at
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.controllers.sharing.flooding import STAMP, Flood, FloodTable, publish, stamps
from flockopt.kernel import Vec, dot, inlined, kernel, load, norm, store, sub

MOST_DOORS = 96  # that a drone keeps penalties for
_MOST_TELLERS = 256  # in a larger team, the routes of so many drones stand for all
_PASSAGES = 10  # in a record
_COUNT, _FIRST_PASSAGE = 1, 2  # in a record, after its stamp
_BEARING, _WAY, _PASSAGE_FLOATS = 3, 4, 5  # in a passage, after its place
_PERIOD = 2.0  # s; from a drone's turn to its next
_LIFE = 5.0  # s; of a record that is not renewed
_LONGEST = 2.0  # m; a longer narrow stretch counts as several passages
_AGAINST = 3.0  # m; the penalty for each drone that comes the other way at the same time
_WITH = 0.3  # m; and for each that goes the same way
_URGENT = 2.0  # m; each so much of its way to go raises a drone's priority, since the team waits for its last
_WINDING = 1.3  # a route's length over the straight distance
_SPREAD = 6.0  # m; two drones whose ways to a door differ by this are unlikely to meet there


class DoorTraffic:
    """That of the rows which have mapped an obstacle."""

    def __init__(self, channel: Channel, obs: Observation) -> None:
        self._team = team = channel.team
        self._is_active = np.zeros(len(obs["time"]), bool)
        self._is_untold = np.zeros(len(obs["time"]), bool)  # the others are still to hear of the row's new route
        shape = (min(team.num_drones, _MOST_TELLERS), _FIRST_PASSAGE + _PASSAGES * _PASSAGE_FLOATS)
        self.flood = Flood(channel, obs, shape)

    def step(self, state: PlannerState, progress: Array, obs: Observation) -> None:
        is_active = state.maps.contents["patches"] + state.maps.contents["points"] > 0
        if (is_active != self._is_active).any():
            self.flood.restart(np.flatnonzero(is_active != self._is_active))
        self._is_active = is_active
        self._is_untold &= is_active
        now = stamps(self._team, obs)
        space = workspace(state.maps.patches.shape[1])
        _take_turns(state, progress, space, self.flood.table, now, is_active, self._is_untold)
        self.flood.table.waiting[~is_active] = False
        self.flood.spread(obs, now, 1)


@inlined
def _write_passage(record: Array, route: Route, way: float) -> None:
    point, heading, _ = point_at(route, way)
    at = _FIRST_PASSAGE + int(record[_COUNT]) * _PASSAGE_FLOATS
    store(record, point, at)
    record[at + _BEARING] = math.atan2(heading[1], heading[0])
    record[at + _WAY] = way
    record[_COUNT] += 1


@inlined
def list_passages(context: Context, route: Route, record: Array) -> None:
    """Write the middle of each narrow stretch of a route into `record`."""
    pitch = context.settings.pitch
    length = length_of(route) - route.beyond
    record[_COUNT] = 0
    way = narrow_for = 0.0
    while way < length and record[_COUNT] < _PASSAGES:
        if narrow_for < _LONGEST and is_narrow(context, point_at(route, way)[0]):
            narrow_for += pitch
        elif narrow_for:
            _write_passage(record, route, way - (narrow_for + pitch) / 2)
            narrow_for = 0.0
        way += pitch


@inlined
def _door_at(settings: PlannerSettings, drone: Drone, doors: Array, point: Vec, heading: Vec) -> int:
    """The number of the door at `point`, which is added if it is new. -1 if there is no room for it."""
    for k in range(drone.door_count):
        if norm(sub(load(doors[k].point), point)) < settings.wide:
            return k
    if drone.door_count == len(doors):
        return -1
    door = doors[drone.door_count]
    store(door.point, point)
    store(door.heading, heading)
    door.forward = door.backward = 0.0
    drone.door_count += 1
    return drone.door_count - 1


@inlined
def add_penalties(settings: PlannerSettings, drone: Drone, doors: Array, record: Array) -> None:
    """Charge for the passages of another drone's record."""
    for passage in range(min(max(round(record[_COUNT]), 0), _PASSAGES)):
        at = _FIRST_PASSAGE + passage * _PASSAGE_FLOATS
        point = load(record, at)
        heading = (math.cos(record[at + _BEARING] * 1.0), math.sin(record[at + _BEARING] * 1.0), 0.0)
        lead = record[at + _WAY] - _WINDING * norm(horizontal(sub(point, load(drone.position))))
        meeting = math.exp(-0.5 * (lead / _SPREAD) ** 2)
        k = _door_at(settings, drone, doors, point, heading) if meeting > 0.01 else -1
        if k >= 0:
            is_forward = dot(heading, load(doors[k].heading)) > 0
            doors[k].forward += meeting * (_WITH if is_forward else _AGAINST)
            doors[k].backward += meeting * (_AGAINST if is_forward else _WITH)


@inlined
def renew_penalties(
    settings: PlannerSettings, drone: Drone, progress: Progress, doors: Array, records: Array, now: float
) -> None:
    drone.door_count = 0
    for other in range(len(records)):
        if other != drone.index and (now - records[other, STAMP]) * settings.dt < _LIFE:
            add_penalties(settings, drone, doors, records[other])
    if drone.door_count and drone.remaining > 2 * settings.approach:
        drone.reroute_step = drone.step
    progress.head_start = drone.remaining // _URGENT if drone.door_count else 0.0


@kernel
def _take_turns(
    state: PlannerState,
    progress: Array,
    space: Workspace,
    table: FloodTable,
    now: Array,
    is_active: Array,
    is_untold: Array,
) -> None:
    """In its turn a drone renews its penalties, which makes a search due. It tells its route once that is done."""
    for i in range(len(now)):
        settings = state.settings[i]
        period = round(_PERIOD / settings.dt)
        drone = state.drones[i]
        if not is_active[i]:
            continue
        if (drone.step + drone.index * (settings.tick + 1)) % period == 0:
            renew_penalties(settings, drone, progress[i], state.doors[i], table.records[i], now[i])
            is_untold[i] = drone.index < table.records.shape[1]
        elif is_untold[i] and drone.route_step > drone.reroute_step and not drone.searching:
            is_untold[i] = False
            record = table.records[i, drone.index]
            had_passages = record[_COUNT] > 0
            context = Context(settings, drone, map_of(state.maps, i), space, state.doors[i])
            list_passages(context, state.routes[i, MAIN], record)
            if had_passages or record[_COUNT]:
                publish(table, i, drone.index, now[i])
