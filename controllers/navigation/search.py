"""Best-first search through a drone's map.

The nodes are the cells of an endless lattice, made only when the search reaches them. Each is moved
within its cell to where there is most room, so the lattice finds a door wherever that lies, and
runs down the middle of a corridor. Every edge is tested exactly.
"""

import math
import threading
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.navigation.claims import SLACK, judge, locate
from flockopt.controllers.navigation.free_space import clearance, gather, make_room, nearest_on_segment
from flockopt.controllers.navigation.records import CLAIM, OBSTACLE, ROUTE_POINTS, Record, Settings
from flockopt.kernel import Vec, add, by_address, dot, inlined, load, norm, scale, store, sub, subroutine

TO_GOAL, TO_REFUGE, TO_OPEN_SPACE = range(3)
# How a way off a claim treats the claimant: it never opposes it, it may make it back off, or it may pass it.
POLITE, FIRM, THROUGH = range(3)
MOST_NODES, MOST_CLAIMS = 400_000, 32
_BUCKETS = 2**18
_GREED = 1.25  # weight of the distance to go
_INERTIA, _TOLL = 1.5, 6.0  # extra cost of a metre flown backwards, and against a claim
_FARTHEST_RETREAT = 15.0  # m
_NODE = np.dtype(
    [
        ("cell", "i4", 3),
        ("bucket", "i4"),
        ("next", "i4"),  # in the same bucket
        ("parent", "i4"),
        ("closed", "?"),
        ("point", "f8", 3),
        ("room", "f8"),  # its distance from the nearest obstacle, up to the comfortable one
        ("cost", "f8"),
    ],
    align=True,
)
_ENTRY = np.dtype([("key", "f8"), ("node", "i8")])


@by_address
class Workspace(NamedTuple):
    """Scratch space that holds nothing between two calls. Its pages are touched only as far as a search goes."""

    nodes: Array
    buckets: Array
    heap: Array
    trail: Array
    nearby: Array  # obstacles
    seniors: Array  # claims


class Query(NamedTuple):
    kind: int
    manner: int
    start: Vec
    momentum: Vec  # the drone's velocity over its top speed: turning back costs extra
    goal: Vec  # TO_GOAL: where to; otherwise unused
    claims: Array  # what to get off or, TO_GOAL, rather to avoid
    others: Array  # (., 3) the sensed drones to keep away from


_local = threading.local()


def workspace(obstacles: int) -> Workspace:
    """This thread's scratch space, for maps of up to `obstacles` entries."""
    if not hasattr(_local, "space"):
        integers = np.zeros(_BUCKETS, np.int32), np.zeros(2 * MOST_NODES, _ENTRY), np.zeros(MOST_NODES, np.int32)
        _local.space = Workspace(
            np.zeros(MOST_NODES, _NODE), *integers, np.zeros(0, OBSTACLE), np.zeros(2 * MOST_CLAIMS, CLAIM)
        )
    if len(_local.space.nearby) < obstacles:
        _local.space = _local.space._replace(nearby=np.zeros(obstacles, OBSTACLE))
    return _local.space


@inlined
def _push(heap: Array, size: int, key: float, node: int) -> int:
    at = size
    while at > 0 and heap[(at - 1) // 2].key > key:
        heap[at], at = heap[(at - 1) // 2], (at - 1) // 2
    heap[at].key, heap[at].node = key, node
    return size + 1


@inlined
def _pop(heap: Array, size: int) -> int:
    """Remove the first entry of a heap that will then hold `size`, and return its node."""
    first, at = heap[0].node, 0
    while 2 * at + 1 < size:
        child = 2 * at + 1 + (2 * at + 2 < size and heap[2 * at + 2].key < heap[2 * at + 1].key)
        if heap[child].key >= heap[size].key:
            break
        heap[at], at = heap[child], child
    heap[at] = heap[size]
    return first


@inlined
def _find(settings: Settings, space: Workspace, nearby: Array, x: int, y: int, z: int, count: int) -> int:
    """The node of a cell. A new one is put at `count`."""
    nodes, bucket = space.nodes, (x + 509 * y + 100_003 * z) % _BUCKETS
    k = space.buckets[bucket]
    while k and (nodes[k].cell[0] != x or nodes[k].cell[1] != y or nodes[k].cell[2] != z):
        k = nodes[k].next
    if k:
        return k
    node, pitch = nodes[count], settings.pitch
    node.cell[0], node.cell[1], node.cell[2], node.bucket, node.next = x, y, z, bucket, space.buckets[bucket]
    center = (x * pitch, y * pitch, nodes[0].point[2] if settings.planar else z * pitch)
    point, node.room = make_room(settings, nearby, center, settings.comfort, 0.75 * pitch)
    store(node.point, point)
    space.buckets[bucket], node.cost = count, math.inf
    node.closed = node.room < settings.clearance or (not settings.planar and point[2] < settings.clearance)
    return count


@inlined
def _extent(settings: Settings, obstacles: Array, query: Query, sign: float) -> Vec:
    """The highest (`sign` 1) or lowest (-1) corner of the region outside which no route needs to go."""
    x, y, z = scale(query.start, sign)
    x, y, z = max(x, sign * query.goal[0]), max(y, sign * query.goal[1]), max(z, sign * query.goal[2])
    for k in range(len(obstacles)):
        a, b, c = add(load(obstacles[k].half_size), load(obstacles[k].center), sign)
        x, y, z = max(x, a), max(y, b), max(z, c)
    pad = settings.comfort + 2 * settings.pitch
    return scale((x + pad, y + pad, z + pad), sign)


@subroutine
def _against_claims(settings: Settings, query: Query, a: Vec, b: Vec, way: float) -> bool:
    """Whether the step from `a` to `b` would go into a claimant, or against its claim as it comes."""
    for k in range(len(query.claims)):
        claimant = load(query.claims[k].points[0])
        berth = min(settings.spacing * (1.0 if query.manner == POLITE else 0.7), norm(sub(a, claimant)) - 1e-6)
        if (query.manner != THROUGH or query.claims[k].count == 1) and nearest_on_segment(a, b, claimant)[0] < berth:
            return True
        distance, at, heading = locate(query.claims[k], b)
        late = way + settings.spacing + settings.lag * settings.speed > at
        opposing = dot(sub(b, a), heading) < -0.5 * norm(sub(b, a))
        if query.manner == POLITE and distance < settings.spacing and late and opposing:
            return True
    return False


@subroutine
def _is_refuge(settings: Settings, query: Query, point: Vec) -> bool:
    level = (point[0], point[1], query.start[2] if settings.wake else point[2])  # above or below is in the wake
    for k in range(len(query.claims)):
        if locate(query.claims[k], level)[0] < settings.spacing + 2.5 * SLACK:
            return False
    for k in range(len(query.others)):  # noqa: SIM110 - a kernel cannot hold a generator
        if norm(sub(load(query.others[k]), point)) < settings.spacing + SLACK:
            return False
    return True


@subroutine
def search(settings: Settings, obstacles: Array, query: Query, space: Workspace, route: Record) -> tuple[bool, int]:
    """Write a route from `query.start` into `route`. Returns whether it ends as asked, and the nodes used.

    Failing that, it ends nearest to the goal or, with no goal, as far away as the search got.
    """
    nodes, heap, pitch, to_goal = space.nodes, space.heap, settings.pitch, query.kind == TO_GOAL
    low, high = _extent(settings, obstacles, query, -1.0), _extent(settings, obstacles, query, 1.0)
    first, layers = nodes[0], 0 if settings.planar else 1
    store(first.point, query.start)
    for axis in range(3):
        first.cell[axis] = round(query.start[axis] / pitch)
    first.room = clearance(obstacles, query.start, query.start, settings.comfort)
    first.cost, first.closed, heap[0].node = 0.0, False, 0
    count, size, best, best_score, found = 1, 1, 0, math.inf, False
    while size and count < len(nodes) - 28 and size < len(heap) - 28 and not found:
        size -= 1
        at = _pop(heap, size)
        node, point = nodes[at], load(nodes[at].point)
        if node.closed:
            continue
        node.closed, to_go = True, norm(sub(query.goal, point))
        nearby = space.nearby[: gather(obstacles, point, 3 * pitch + settings.wide, space.nearby)]
        needed = min(settings.clearance + 0.002, node.room - 0.002)  # a drone that starts too near may still leave
        if to_goal:
            found = to_go < 2 * pitch and clearance(nearby, point, query.goal, needed) > needed - 0.01
        elif query.kind == TO_REFUGE:
            found = at > 0 and _is_refuge(settings, query, point)
        else:
            room = settings.wide + settings.spacing
            found = node.cost > 3 * settings.spacing and clearance(nearby, point, point, room) >= room
        score = to_go + 0.01 * node.cost if to_goal else -node.cost
        if found or score < best_score:
            best, best_score = at, score
        if to_goal:
            x, y, z = sub(point, low)
            a, b, c = sub(high, point)
            if min(x, y, z, a, b, c) < 0:
                continue
        elif node.cost > _FARTHEST_RETREAT:
            continue
        for step in range(9 - 9 * layers, 18 + 9 * layers):
            x, y, z = node.cell[0] + step % 3 - 1, node.cell[1] + step // 3 % 3 - 1, node.cell[2] + step // 9 - 1
            k = _find(settings, space, nearby, x, y, z, count)
            count, other = max(count, k + 1), nodes[k]
            if other.closed:
                continue
            end = load(other.point)
            length = norm(sub(end, point))
            squeeze = (settings.comfort - other.room) / (settings.comfort - settings.clearance)
            cost = node.cost + length * (1 + 0.5 * squeeze)
            for j in range(len(query.others)):  # rather not push another aside
                apart = norm(sub(load(query.others[j]), end)) / settings.spacing
                cost += 2 * length * (max(1 - apart / 4, 0.0) if to_goal else 1.0 * (apart < 1))
            cost += max(-dot(sub(end, point), query.momentum), 0.0) * _INERTIA * (node.cost < 2.0)
            if to_goal and cost < other.cost:
                cost += (
                    _TOLL
                    * length
                    * (
                        judge(settings, query.claims, end, scale(sub(end, point), 1 / max(length, 1e-9)), cost, SLACK)[
                            1
                        ]
                        >= 0
                    )
                )
            if cost >= other.cost or clearance(nearby, point, end, needed) < needed:
                continue
            if not to_goal and _against_claims(settings, query, point, end, cost):
                continue
            other.cost, other.parent = cost, at
            size = _push(heap, size, cost + _GREED * norm(sub(query.goal, end)) * to_goal, k)
    for k in range(1, count):
        space.buckets[nodes[k].bucket] = 0
    if found and to_goal:
        store(nodes[count].point, query.goal)
        nodes[count].parent, nodes[count].room, best = (
            best,
            clearance(obstacles, query.goal, query.goal, settings.comfort),
            count,
        )
    _straighten(settings, obstacles, space, best, route)
    return found, count


@subroutine
def _straighten(settings: Settings, obstacles: Array, space: Workspace, last: int, route: Record) -> None:
    """Write the way to node `last` as few legs, none much nearer to an obstacle than the nodes that it replaces."""
    nodes, trail, at = space.nodes, space.trail, 0
    trail[0] = last
    while trail[at]:
        trail[at + 1], at = nodes[trail[at]].parent, at + 1
    corner = load(nodes[0].point)
    store(route.points[0], corner)
    store(route.points[1], corner)
    route.count, route.beyond = 1 if at else 2, 0.0
    while at > 0:
        room, at = min(nodes[trail[at]].room, nodes[trail[at - 1]].room), at - 1
        while at > 0 and route.count < ROUTE_POINTS:
            room = min(room, nodes[trail[at - 1]].room)
            needed = max(room - 0.015, min(room, settings.clearance) - 0.002)
            if clearance(obstacles, corner, load(nodes[trail[at - 1]].point), needed) < needed:
                break
            at -= 1
        previous, corner = corner, load(nodes[trail[at]].point)
        if route.count < ROUTE_POINTS:
            store(route.points[route.count], corner)
            route.count += 1
        else:
            route.beyond += norm(sub(corner, previous))
