"""Best-first search through a drone's map: weighted A* to a goal, and Dijkstra's method to a kind of place.

Every edge is tested exactly.
"""

import math
from typing import NamedTuple

from flockopt.arrays import Array
from flockopt.controllers.motion.vectors import unit
from flockopt.controllers.navigation.mapping.free_space import (
    clearance,
    local_map,
    nearest_on_segment,
)
from flockopt.controllers.navigation.mapping.storage import Map, is_seen_free
from flockopt.controllers.navigation.records import ROUTE_POINTS, Route
from flockopt.controllers.navigation.routing.lattice import Context, Node, forget_cells, has_room, node_of, pop, push
from flockopt.controllers.navigation.routing.polylines import make_straight
from flockopt.controllers.navigation.routing.reservations import (
    HORIZON,
    SLACK,
    arrives_first,
    forbids,
    locate,
)
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.kernel import ZERO, Vec, add, clamp, cross, dot, inlined, load, norm, scale, store, sub, subroutine
from flockopt.patches import ENDLESS

TO_GOAL, TO_REFUGE, TO_OPEN_SPACE = range(3)
# How a way off a reservation treats the holder: it never opposes it, it may make it back off, or it may pass it.
# A way ONWARD does not turn back.
POLITE, FIRM, THROUGH, ONWARD = range(4)
# How a search ends. It has run out when its memory is full, and is unfinished when this step's work is done.
FOUND, NO_WAY, RAN_OUT, UNFINISHED = range(4)
_WORK_IN_A_STEP = 150_000  # roughly, tests of an edge against an obstacle or a reservation
_POINTS_AT_AN_EDGE = (8, 22)  # the work of testing an edge against the surface points, in the plane and in 3-D
_BLIND_CLIMB = 4.0  # extra cost of a metre climbed or descended more steeply than the sensor sees
# Indoors, a hole in the map of the ceiling promises a straight way over the roof. So a metre through the unknown costs
# as much extra as it lies above or below the goal, less the first of these, up to the second.
_OFF_LEVEL = (0.5, 1.5)  # m
_GREED = 1.25  # weight of the distance to go
_INERTIA = 1.5  # extra cost of a metre flown backwards
_INERTIA_REACH = 2.0  # m; from the start, within which that counts
_KEEP_RIGHT = 0.25  # extra cost of a metre on the straight way; twice that a metre to its left, and none to its right
_PENALTY = 6.0  # extra cost of a metre flown against a reservation
_FARTHEST_RETREAT = 15.0  # m


class Query(NamedTuple):
    kind: int
    manner: int
    start: Vec
    momentum: Vec  # the drone's velocity over its top speed: turning back costs extra
    goal: Vec  # TO_GOAL: where to; otherwise unused
    reservations: Array  # what to get off or, TO_GOAL, rather to avoid
    others: Array  # (., 3) the sensed drones to keep away from


@inlined
def goal_query(start: Vec, momentum: Vec, goal: Vec, reservations: Array, others: Array) -> Query:
    """For the way to a point."""
    return _query(TO_GOAL, THROUGH, start, momentum, goal, reservations, others)


@inlined
def place_query(kind: int, manner: int, start: Vec, reservations: Array, others: Array) -> Query:
    """For the way to the nearest place of a `kind`."""
    return _query(kind, manner, start, ZERO, ZERO, reservations, others)


@inlined
def onward_query(start: Vec, heading: Vec, reservations: Array, others: Array) -> Query:
    """For the way out to open space of something that does not turn back."""
    return _query(TO_OPEN_SPACE, ONWARD, start, heading, ZERO, reservations, others)


@inlined
def _query(kind: int, manner: int, start: Vec, momentum: Vec, goal: Vec, reservations: Array, others: Array) -> Query:
    """As arguments, constants become plain integers, so that all queries have one type."""
    return Query(kind, manner, start, momentum, goal, reservations, others)


@inlined
def _corner_of_region(context: Context, query: Query, sign: float) -> Vec:
    """The highest (`sign` 1) or lowest (-1) corner of the region outside which no route needs to go."""
    corner = _greatest(scale(query.start, sign), scale(query.goal, sign))
    maps, row, patches = context.obstacles
    for k in range(len(patches)):
        x, y, z = load(patches[k].half_size)
        extent = add((x, y, z if z < ENDLESS else 0.0), (1.0, 1.0, 1.0), patches[k].radius * 1.0)
        corner = _greatest(corner, add(extent, load(patches[k].center), sign))
    if maps.contents[row].points:
        corner = _greatest(corner, scale(load(maps.contents[row].high if sign > 0 else maps.contents[row].low), sign))
    pad = context.settings.comfort + 2 * context.settings.pitch
    return scale(add(corner, (pad, pad, pad)), sign)


@inlined
def _greatest(a: Vec, b: Vec) -> Vec:
    return (max(a[0], b[0]), max(a[1], b[1]), max(a[2], b[2]))


@subroutine
def _opposes_reservations(settings: PlannerSettings, query: Query, a: Vec, b: Vec, way: float) -> bool:
    """Whether the step from `a` to `b` would go into a holder, or against its reservation as it comes."""
    if query.manner == ONWARD:
        return (
            way < _INERTIA_REACH
            and dot(sub(b, query.start), query.momentum) < -settings.pitch / 2
            and (norm(sub(b, query.start)) < settings.approach)
        )
    for k in range(len(query.reservations)):
        reservation = query.reservations[k]
        holder = load(reservation.points[0])
        buffer = min(settings.spacing * (1.0 if query.manner == POLITE else 0.7), norm(sub(a, holder)) - 1e-6)
        if (query.manner != THROUGH or reservation.count == 1) and nearest_on_segment(a, b, holder)[0] < buffer:
            return True
        distance, at, heading = locate(reservation, b)
        is_late = not arrives_first(settings, way, at, 1.0)
        is_against = dot(sub(b, a), heading) < -0.5 * norm(sub(b, a))
        if query.manner == POLITE and distance < settings.spacing and is_late and is_against:
            return True
    return False


@subroutine
def _is_refuge(settings: PlannerSettings, query: Query, point: Vec) -> bool:
    level = (point[0], point[1], query.start[2] if settings.wake > 0 else point[2])  # above or below is in the wake
    for k in range(len(query.reservations)):
        reservation = query.reservations[k]
        if locate(reservation, level)[0] < settings.spacing + 2.5 * SLACK:
            return False
    for k in range(len(query.others)):  # noqa: SIM110 - a kernel cannot hold a generator
        if norm(sub(load(query.others[k]), point)) < settings.spacing + SLACK:
            return False
    return True


@inlined
def _needed_clearance(settings: PlannerSettings, node: Node) -> float:
    """On an edge from this node. A drone that starts too near to something may still leave."""
    return min(settings.clearance + 0.002, node.room - 0.002)


@inlined
def _is_end(settings: PlannerSettings, query: Query, nearby: Map, node: Node) -> bool:
    point = load(node.point)
    if query.kind == TO_GOAL:
        needed = _needed_clearance(settings, node)
        is_near = norm(sub(query.goal, point)) < 2 * settings.pitch
        return is_near and clearance(nearby, point, query.goal, needed) > needed - 0.01
    if query.kind == TO_REFUGE:
        return _is_refuge(settings, query, point)
    room = settings.wide + settings.spacing
    return node.cost > 3 * settings.spacing and clearance(nearby, point, point, room) >= room


@inlined
def _gather_doors(context: Context, point: Vec) -> int:
    """Copy those that an edge from `point` may pass into `space.nearby_doors`, and return their number."""
    space = context.space
    doors = context.doors
    count = 0
    for k in range(len(doors)):
        if norm(sub(load(doors[k].point), point)) < context.settings.wide and count < len(space.nearby_doors):
            space.nearby_doors[count] = doors[k]
            count += 1
    return count


@inlined
def penalty_between(doors: Array, a: Vec, b: Vec) -> float:
    penalty = 0.0
    for k in range(len(doors)):
        door = doors[k]
        is_past = dot(sub(b, load(door.point)), load(door.heading)) > 0
        if is_past != (dot(sub(a, load(door.point)), load(door.heading)) > 0):
            penalty += door.forward if is_past else door.backward
    return penalty


@inlined
def _cost_through(context: Context, query: Query, node: Node, successor: Node) -> float:
    """The cost of reaching `successor` from the start by way of `node`, penalties at doors apart."""
    settings = context.settings
    end = load(successor.point)
    step = sub(end, load(node.point))
    length = norm(step)
    squeeze = (settings.comfort - successor.room) / (settings.comfort - settings.clearance)
    cost = node.cost + length * (1 + 0.5 * squeeze) + _BLIND_CLIMB * max(abs(step[2]) - settings.steepest * length, 0.0)
    for k in range(len(query.others)):
        if norm(sub(load(query.others[k]), end)) < settings.spacing:  # rather not push another aside
            cost += 2 * length
    if node.cost < _INERTIA_REACH:
        cost += max(-dot(step, query.momentum), 0.0) * _INERTIA
    if query.kind == TO_GOAL and settings.steepest < 1 and not settings.planar:
        maps, row, _ = context.obstacles
        off_level = min(abs(end[2] - query.goal[2]) - _OFF_LEVEL[0], _OFF_LEVEL[1])
        if off_level > 0 and cost < successor.cost and not is_seen_free(maps, row, end):
            cost += off_level * length
    if query.kind == TO_GOAL and settings.keeps_right and node.cost < HORIZON and not len(context.doors):
        to_the_left = cross(unit(sub(query.goal, query.start)), sub(end, query.start))[2]
        cost += _KEEP_RIGHT * (1 + clamp(to_the_left, -1.0, 1.0)) * length
    may_win = query.kind == TO_GOAL and cost < successor.cost
    if may_win and forbids(settings, query.reservations, end, unit(step), cost, SLACK):
        cost += _PENALTY * length
    return cost


@inlined
def _expand(context: Context, query: Query, nearby: Map, at: int) -> None:
    """Offer the way through node `at` to each of the nodes around it."""
    settings = context.settings
    node = context.space.nodes[at]
    point = load(node.point)
    needed = _needed_clearance(settings, node)
    doors = context.space.nearby_doors[: _gather_doors(context, point) if query.kind == TO_GOAL else 0]
    greed = 1.0 if len(context.doors) else _GREED  # a greedy search would rather pay a penalty than go round
    first, last = (9, 18) if settings.planar else (0, 27)  # of the 3 by 3 by 3 cells, the middle layer or all
    for step in range(first, last):
        cell = (node.cell[0] + step % 3 - 1, node.cell[1] + step // 3 % 3 - 1, node.cell[2] + step // 9 - 1)
        k = node_of(settings, context.space, nearby, cell)
        successor = context.space.nodes[k]
        if successor.closed:
            continue
        end = load(successor.point)
        cost = _cost_through(context, query, node, successor) + penalty_between(doors, point, end)
        if cost >= successor.cost or clearance(nearby, point, end, needed) < needed:
            continue
        if query.kind != TO_GOAL and _opposes_reservations(settings, query, point, end, cost):
            continue
        successor.cost = cost
        successor.parent = at
        to_go = norm(sub(query.goal, end)) if query.kind == TO_GOAL else 0.0
        push(context.space, cost + greed * to_go, k)


@inlined
def begin(context: Context, query: Query) -> None:
    first = context.space.nodes[0]
    store(first.point, query.start)
    for axis in range(3):
        first.cell[axis] = round(query.start[axis] / context.settings.pitch)
    first.room = clearance(context.obstacles, query.start, query.start, context.settings.comfort)
    first.cost = 0.0
    first.closed = False
    frontier = context.space.frontier[0]
    frontier.nodes = 1
    frontier.queued = frontier.best = 0
    frontier.best_score = math.inf
    push(context.space, 0.0, 0)


@subroutine
def advance(context: Context, query: Query) -> int:
    """Expand nodes until the search ends or a step's work is done, and return the outcome."""
    settings = context.settings
    obstacles = context.obstacles
    space = context.space
    frontier = space.frontier[0]
    low = _corner_of_region(context, query, -1.0)
    high = _corner_of_region(context, query, 1.0)
    work = 0
    per_edge = 2 + (_POINTS_AT_AN_EDGE[0 if settings.planar else 1] if settings.maps_points else 0)
    while frontier.queued:
        if not has_room(space):
            return RAN_OUT
        if work > _WORK_IN_A_STEP:
            return UNFINISHED
        at = pop(space)
        node = space.nodes[at]
        if node.closed:
            continue
        node.closed = True
        point = load(node.point)
        nearby = local_map(obstacles, point, 3 * settings.pitch + settings.wide, space.patches)
        found = (at > 0 or query.kind == TO_GOAL) and _is_end(settings, query, nearby, node)
        if query.kind == TO_GOAL:
            score = norm(sub(query.goal, point)) + 0.01 * node.cost
            leads_on = _greatest(low, point) == point and _greatest(point, high) == high
        else:
            score = -node.cost
            leads_on = node.cost <= _FARTHEST_RETREAT
        if found or score < frontier.best_score:
            frontier.best = at
            frontier.best_score = score
        if found:
            return FOUND
        if leads_on:
            _expand(context, query, nearby, at)
        work += (9 if settings.planar else 27) * (per_edge + len(nearby.patches) + len(query.reservations))
        work += (len(obstacles.patches) + len(context.doors)) // 4
    return NO_WAY


@inlined
def finish(context: Context, query: Query, outcome: int, route: Route) -> None:
    """Write the route. Unless one was found, it ends nearest to the goal or, with none, as far as the search got."""
    frontier = context.space.frontier[0]
    last = frontier.best
    if outcome == FOUND and query.kind == TO_GOAL:
        last = frontier.nodes
        goal = context.space.nodes[last]
        store(goal.point, query.goal)
        goal.parent = frontier.best
        goal.room = clearance(context.obstacles, query.goal, query.goal, context.settings.comfort)
    _straighten(context, last, route)


@inlined
def explore(context: Context, query: Query) -> int:
    """Search for as long as one step allows, and return the outcome."""
    begin(context, query)
    outcome = advance(context, query)
    forget_cells(context.space)
    return outcome


@subroutine
def search(context: Context, query: Query, route: Route) -> bool:
    """Write the best route that one step's work finds, and say whether it ends as asked."""
    outcome = explore(context, query)
    finish(context, query, outcome, route)
    return outcome == FOUND


@subroutine
def _straighten(context: Context, last: int, route: Route) -> None:
    """Write the way to node `last` as few legs, none much nearer to an obstacle than the nodes that it replaces."""
    nodes = context.space.nodes
    trail = context.space.trail  # from the end back to the start
    at = 0
    trail[0] = last
    while trail[at]:
        trail[at + 1] = nodes[trail[at]].parent
        at += 1
    corner = load(nodes[0].point)
    make_straight(route, corner, corner)
    if at:
        route.count = 1
    while at > 0:
        room = min(nodes[trail[at]].room, nodes[trail[at - 1]].room)
        at -= 1
        while at > 0 and route.count < ROUTE_POINTS:
            room = min(room, nodes[trail[at - 1]].room)
            needed = max(room - 0.015, min(room, context.settings.clearance) - 0.002)
            if clearance(context.obstacles, corner, load(nodes[trail[at - 1]].point), needed) < needed:
                break
            at -= 1
        previous = corner
        corner = load(nodes[trail[at]].point)
        if route.count < ROUTE_POINTS:
            store(route.points[route.count], corner)
            route.count += 1
        else:
            route.beyond += norm(sub(corner, previous))
