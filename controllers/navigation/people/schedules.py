"""Flying by a schedule, which is what drones do while people walk in lanes.

A drone plans its way in space and time round the people whom it expects and round the schedules of the other drones,
and floods its own. The drones take turns, so each plans with what the others have just announced.
"""

import threading
from functools import partial
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.radio import Channel
from flockopt.controllers.motion.obstacles import Neighbors
from flockopt.controllers.motion.vectors import horizontal
from flockopt.controllers.navigation.avoidance.steering import ARRIVAL_GAIN
from flockopt.controllers.navigation.people.prediction import People, follow_lane, points_at
from flockopt.controllers.navigation.people.roadmaps import LocalGraph
from flockopt.controllers.navigation.people.space_time import (
    STEPS,
    PredictedObstacle,
    Predictions,
    TimeExpandedGraph,
    plan,
    step_time,
)
from flockopt.controllers.navigation.records import ASIDE, DIRECT, SCHEDULED, PlannerState
from flockopt.controllers.navigation.routing.lattice import workspace
from flockopt.controllers.navigation.routing.polylines import make_straight
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.controllers.sharing.flooding import STAMP, Flood, stamps
from flockopt.kernel import Vec, add, inlined, kernel, load, norm, sub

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
_SETTLED = 0.12  # m; from its aim, within which a drone that is to stay there is left to its controller

_local = threading.local()


class Schedules:
    """Those of the rows whose `among_people` is set. All plan with the `settings` of the largest and slowest drone."""

    def __init__(self, channel: Channel, settings: PlannerSettings, obs: Observation) -> None:
        self._team = team = channel.team
        self._settings = settings
        self._period = _DECISIONS * settings.tick
        self._ahead = settings.lag + step_time(settings) * np.arange(STEPS)
        self._rows: dict[int, People] = {}
        self._paths = np.zeros((len(obs["time"]), STEPS, 2))
        self._planned_at = np.zeros(len(obs["time"]))
        self.flood = Flood(channel, obs, (team.num_drones, _FIRST_KNOT + 3 * _KNOTS))

    def step(self, state: PlannerState, obs: Observation, neighbors: Neighbors) -> None:
        """Renew the schedules that are due, and steer each drone that has one."""
        before = self._rows
        active = np.flatnonzero(state.drones["among_people"]).tolist()
        self._rows = {row: before.get(row) or People(self._settings) for row in active}
        if changed := list(before.keys() ^ self._rows.keys()):
            self.flood.restart(np.array(changed))
        now = stamps(self._team, obs)
        indices = state.drones["index"].tolist()
        modes = state.drones["mode"].tolist()
        for row, people in self._rows.items():
            since_turn = int(now[row]) - indices[row] * self._period // self._team.num_drones
            if since_turn % self._settings.tick == 0:
                is_surprised = people.update(state.drones[row], state.tracks[row])
                period = self._period * (2 if modes[row] == DIRECT else 1)
                if is_surprised or since_turn % period == 0 or self._is_pressed(state.drones[row], row):
                    self._renew(state, row, now[row], neighbors)
        _keep_to(self._settings, state, self._paths, self._planned_at)
        self.flood.table.waiting[~state.drones["among_people"]] = False
        self.flood.spread(obs, now, 1)

    def _is_pressed(self, drone: Any, row: int) -> bool:
        """Whether a drone close by has lately announced that it cannot make way. A file must back off at once."""
        records = self.flood.table.records[row]
        is_news = (self.flood.table.arrived[row] - 1) * self._team.dt > self._planned_at[row] - self._team.dt / 2
        distances = np.hypot(*(records[:, _FIRST_KNOT + 1 : _FIRST_KNOT + 3] - drone["position"][:2]).T)
        return bool((is_news & (records[:, _FIRM] > 0) & (distances < 4 * self._settings.spacing)).any())

    def _renew(self, state: PlannerState, row: int, stamp: float, neighbors: Neighbors) -> None:
        settings = self._settings
        path = self._paths[row]
        drone = state.drones[row]
        times = drone["time"] + self._ahead
        space = workspace(state.maps.patches.shape[1])
        others = self._others(drone, row, times, neighbors)
        people = self._rows[row].discs(partial(follow_lane, state, row, space), times)
        if not vars(_local):
            _local.roadmap = LocalGraph.empty()
            _local.grid = TimeExpandedGraph.empty()
        found = plan(settings, state, row, space, _local.roadmap, _local.grid, Predictions.of(people + others), path)
        self._planned_at[row] = drone["time"]
        drone["is_scheduled"] = found
        if found:
            is_firm = any(_meets(path, disc) for disc in others)
            record = np.concatenate([[stamp, is_firm], _knots(path).ravel()])
            self.flood.write(np.array([row]), drone["index"], record)

    def _others(self, drone: Any, row: int, times: Array, neighbors: Neighbors) -> list[PredictedObstacle]:
        """The drones whose schedules have been heard, and those that are only sensed."""
        spacing = self._settings.spacing
        records = self.flood.table.records[row]
        ages = drone["time"] - (records[:, STAMP] - 1) * self._team.dt
        is_live = (records[:, STAMP] > 0) & (ages < _LIFE)
        is_live[drone["index"]] = False
        discs = []
        for record, age in zip(records[is_live], ages[is_live], strict=True):
            knots = record[_FIRST_KNOT:].reshape(-1, 3)
            centers = points_at(knots[:, 1:], knots[:, 0], np.arange(STEPS) + age / step_time(self._settings))
            is_waiting = np.hypot(*np.gradient(centers, axis=0).T) < 0.05 * self._settings.pitch
            may_yield = is_waiting & (self._ahead > _NOTICE) & (not record[_FIRM])
            discs.append(
                PredictedObstacle(centers, np.where(may_yield, _PUSHING, _MEETING), spacing, _BUFFER, _SLACK, False)
            )
        heard = np.array([disc.centers[0] for disc in discs]).reshape(-1, 2)
        sensed = neighbors.mask[row] > 0
        for position, velocity in zip(neighbors.position[row][sensed], neighbors.velocity[row][sensed], strict=True):
            centers = position[:2] + np.minimum(self._ahead, _UNHEARD)[:, None] * velocity[:2]
            if np.hypot(*(heard - centers[0]).T).min(initial=np.inf) > spacing:
                costs = np.where(self._ahead < _UNHEARD, _MEETING, _PUSHING)
                discs.append(PredictedObstacle(centers, costs, spacing, _BUFFER, _SLACK, False))
        return discs


@inlined
def _place(settings: PlannerSettings, path: Array, seconds: float, height: float) -> Vec:
    """Where a path is so long after its first step."""
    steps = min(seconds / step_time(settings), STEPS - 1.001)
    k = int(steps)
    before = (path[k, 0], path[k, 1], height)
    return add(before, sub((path[k + 1, 0], path[k + 1, 1], height), before), steps - k)


@kernel
def _keep_to(settings: PlannerSettings, state: PlannerState, paths: Array, planned_at: Array) -> None:
    """Put the route ASIDE so far ahead on the schedule that a drone which makes for it is on time."""
    for i in range(len(paths)):
        drone = state.drones[i]
        if not drone.is_scheduled:
            continue
        aim = load(drone.aim)
        position = load(drone.position)
        flown = drone.time - planned_at[i]
        place = _place(settings, paths[i], flown + 1 / ARRIVAL_GAIN, position[2])
        farthest = 0.0
        for point in (position, place, _place(settings, paths[i], flown + 1.0, position[2])):
            farthest = max(farthest, norm(horizontal(sub(point, aim))))
        drone.mode = DIRECT if farthest < _SETTLED else SCHEDULED
        make_straight(state.routes[i, ASIDE], place, place)


def _meets(path: Array, disc: PredictedObstacle) -> bool:
    return bool(np.hypot(*(path - disc.centers).T).min() < 0.8 * disc.radius)


def _knots(path: Array) -> Array:
    """The steps of a path that describe it best, with their places: (`_KNOTS`, 3)."""
    steps = np.arange(STEPS)
    chosen = [0, STEPS - 1]
    while len(chosen) < _KNOTS:
        misses = np.hypot(*(points_at(path[chosen], steps[chosen], steps) - path).T)
        if misses.max() < 0.02:
            break
        chosen = sorted([*chosen, int(misses.argmax())])
    chosen += [STEPS - 1] * (_KNOTS - len(chosen))
    return np.column_stack([chosen, path[chosen]])
