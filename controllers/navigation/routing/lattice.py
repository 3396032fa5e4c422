"""The memory of a search: the nodes of an endless lattice, made when they are reached, and the queue of open ones.

Each node is moved within its cell to where there is most room, so the lattice finds a door wherever that lies,
and runs down the middle of a corridor.
"""

import math
import threading
from typing import Annotated, NamedTuple, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.base.records import Record, Vector
from flockopt.controllers.navigation.mapping.free_space import gather, make_room
from flockopt.controllers.navigation.mapping.storage import Map, MapEntry
from flockopt.controllers.navigation.records import MOST_RESERVATIONS, Door, Drone, Reservation
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.kernel import by_address, inlined, store

_NODES_IN_A_STEP = 50_000
_BUCKETS = 2**18
_NEARBY_DOORS = 8
_NEARBY_POINTS = 4096
_SPARE = 28  # entries; what one more expansion and the goal may take

Cell = tuple[int, int, int]
_Index = Annotated[int, "i4"]


class Node(Record):
    cell: Annotated[Array, ("i4", 3)]
    bucket: _Index
    next: _Index  # in the same bucket
    parent: _Index
    closed: bool
    point: Vector
    room: float  # its distance from the nearest obstacle, up to the comfortable one
    cost: float


class _Queued(Record):
    key: float
    node: int


class Frontier(Record):
    """How far a search has come."""

    nodes: int
    queued: int
    best: int  # the node at which the route would end now
    best_score: float


@by_address
class Workspace(NamedTuple):
    """Scratch space. Its pages are touched only as far as a search goes."""

    frontier: Array  # of one
    nodes: Array
    buckets: Array
    heap: Array
    trail: Array
    patches: Array  # those near the node that is being expanded
    nearby: Array  # patches and surface points
    nearby_doors: Array
    reservations: Array
    nobody: Array  # an empty list of drones' positions

    @classmethod
    def empty(cls, nodes: int) -> Self:
        return cls(
            frontier=Frontier.zeros(1),
            nodes=Node.zeros(nodes),
            buckets=np.zeros(_BUCKETS, np.int32),
            heap=_Queued.zeros(2 * nodes),
            trail=np.zeros(nodes, np.int32),
            patches=MapEntry.zeros(0),
            nearby=MapEntry.zeros(0),
            nearby_doors=Door.zeros(_NEARBY_DOORS),
            reservations=Reservation.zeros(2 * MOST_RESERVATIONS),
            nobody=np.zeros((0, 3), np.float32),
        )

    def holding(self, entries: int) -> Self:
        """This space, for maps of up to `entries` entries."""
        if len(self.patches) >= entries:
            return self
        return self._replace(patches=MapEntry.zeros(entries), nearby=MapEntry.zeros(entries + _NEARBY_POINTS))


class Context(NamedTuple):
    """What one drone plans with."""

    settings: PlannerSettings
    drone: Drone
    obstacles: Map
    space: Workspace
    doors: Array


_local = threading.local()


def workspace(entries: int) -> Workspace:
    """This thread's scratch space, for maps of up to `entries` entries. It holds nothing between two calls."""
    _local.space = (vars(_local).get("space") or Workspace.empty(_NODES_IN_A_STEP)).holding(entries)
    return _local.space


@inlined
def has_room(space: Workspace) -> bool:
    frontier = space.frontier[0]
    return frontier.nodes < len(space.nodes) - _SPARE and frontier.queued < len(space.heap) - _SPARE


@inlined
def push(space: Workspace, key: float, node: int) -> None:
    heap = space.heap
    at = space.frontier[0].queued
    space.frontier[0].queued += 1
    while at > 0 and heap[(at - 1) // 2].key > key:
        heap[at] = heap[(at - 1) // 2]
        at = (at - 1) // 2
    heap[at].key = key
    heap[at].node = node


@inlined
def pop(space: Workspace) -> int:
    """Remove the queue's entry with the least key, and return its node."""
    heap = space.heap
    space.frontier[0].queued -= 1
    size = space.frontier[0].queued
    first = heap[0].node
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and heap[child + 1].key < heap[child].key:
            child += 1
        if heap[child].key >= heap[size].key:
            break
        heap[at] = heap[child]
        at = child
    heap[at] = heap[size]
    return first


@inlined
def node_of(settings: PlannerSettings, space: Workspace, local: Map, cell: Cell) -> int:
    """The number of a cell's node, which is made if it is new. Node 0 is the start, and belongs to no cell."""
    nodes = space.nodes
    x, y, z = cell
    bucket = (x + 509 * y + 100_003 * z) % _BUCKETS
    k = space.buckets[bucket]
    while k and (nodes[k].cell[0] != x or nodes[k].cell[1] != y or nodes[k].cell[2] != z):
        k = nodes[k].next
    if k:
        return k
    k = space.frontier[0].nodes
    space.frontier[0].nodes += 1
    node = nodes[k]
    for axis in range(3):
        node.cell[axis] = cell[axis]
    node.bucket = bucket
    node.next = space.buckets[bucket]
    space.buckets[bucket] = k
    pitch = settings.pitch
    center = (x * pitch, y * pitch, nodes[0].point[2] if settings.planar else z * pitch)
    nearby = space.nearby[: gather(local, center, settings.comfort + 0.75 * pitch, space.nearby)]
    point, node.room = make_room(settings, nearby, center, settings.comfort, 0.75 * pitch)
    store(node.point, point)
    node.cost = math.inf
    node.closed = node.room < settings.clearance or (not settings.planar and point[2] < settings.clearance)
    return k


@inlined
def forget_cells(space: Workspace) -> None:
    for k in range(1, space.frontier[0].nodes):
        space.buckets[space.nodes[k].bucket] = 0
