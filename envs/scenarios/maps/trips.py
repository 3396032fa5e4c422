"""Checking listed trips, drawing trips where none are listed, and allowing time for them."""

import math
import warnings

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from flockopt.arrays import Array
from flockopt.envs.scenarios.maps.instance import ALTITUDE, Instance, Trip
from flockopt.errors import ScenarioError

_PITCH = 0.05  # m; of the plan of a map that has no cells
_MOST_CELLS = 600  # along a side of such a plan
_ELBOW_ROOM = 0.1  # m; kept free around the hull at drawn starts and goals, and on the way between them
_SAMPLED = 16  # trips whose routes set the duration


class OpenCells:
    """The cells at flying height whose centres keep `clearance` from boxes and walls, and which are connected."""

    def __init__(self, instance: Instance, clearance: float) -> None:
        low, high = instance.room
        self.height = float(np.clip(ALTITUDE, (3 * low[2] + high[2]) / 4, (low[2] + high[2]) / 2))
        if instance.trips:
            self.height = instance.trips[0].start[2]
        self._origin = low[:2]
        self.pitch = instance.cell or max(_PITCH, (high - low)[:2].max() / _MOST_CELLS)
        x, y = (np.arange(low[axis] + self.pitch / 2, high[axis] + self.pitch / 2, self.pitch) for axis in range(2))
        free = np.outer(*((v >= low[a] + clearance) & (v <= high[a] - clearance) for a, v in enumerate((x, y))))
        reach = max(clearance, self.pitch / 2) - 1e-9  # no wall is thin enough to slip between two centres
        for box in instance.boxes + np.array([[-reach], [reach]]):
            if box[0, 2] < self.height < box[1, 2]:
                free[slice(*x.searchsorted(box[:, 0])), slice(*y.searchsorted(box[:, 1]))] = False
        self.region = ndimage.label(free)[0]
        """0 where blocked, and otherwise the number of the connected region."""

    def centers(self, cells: Array) -> Array:
        return np.column_stack([self._origin + self.pitch * (cells + 0.5), np.full(len(cells), self.height)])

    def nearest_free(self, points: Array) -> Array:
        """The flat index of the free cell nearest to each point."""
        cells = np.argwhere(self.region)
        nearest = cells[KDTree(self.centers(cells)).query(points)[1]]
        return np.ravel_multi_index(tuple(nearest.T), self.region.shape)

    def route_lengths(self, starts: Array, goals: Array) -> Array:
        """Metres along rows and columns between flat indices; infinite where there is no way."""
        free = self.region > 0
        index = np.arange(free.size).reshape(free.shape)
        along_x = index[:-1][free[:-1] & free[1:]]
        along_y = index[:, :-1][free[:, :-1] & free[:, 1:]]
        ends = np.concatenate([along_x, along_y]), np.concatenate([along_x + free.shape[1], along_y + 1])
        graph = sparse.csr_matrix((np.full(len(ends[0]), self.pitch), ends), (free.size, free.size))
        return np.array([dijkstra(graph, False, start)[goal] for start, goal in zip(starts, goals, strict=True)])


def draw_trips(instance: Instance, count: int, radius: float, seed: int) -> list[Trip]:
    """Starts and goals, each well apart, in the largest connected part of the free space."""
    plan = OpenCells(instance, radius if instance.cell else radius + _ELBOW_ROOM)
    rng = np.random.default_rng(seed)
    sizes = np.bincount(plan.region.ravel(), plan.region.ravel() > 0)
    places = plan.centers(np.argwhere((plan.region == sizes.argmax()) & (plan.region > 0)))
    spacing = 2 * radius + _ELBOW_ROOM * (1 if instance.cell else 3)
    tree = KDTree(places)
    ends = []
    for _ in ("starts", "goals"):
        taken = np.zeros(len(places), bool)
        chosen: list[tuple[float, ...]] = []
        for k in rng.permutation(len(places)):
            if len(chosen) == count:
                break
            if not taken[k]:
                chosen.append(tuple(places[k]))
                taken[tree.query_ball_point(places[k], spacing)] = True
        if len(chosen) < count:
            raise _no_room(instance, len(chosen), count, radius)
        ends.append(chosen)
    return [Trip(start, goal, f"drone {k}") for k, (start, goal) in enumerate(zip(*ends, strict=True))]


def _no_room(instance: Instance, room: int, count: int, radius: float) -> ScenarioError:
    if room:
        problem = f"room for only {room} drones of radius {radius:g} m, not {count}; lower --drones"
    else:
        problem = f"no room for a drone of radius {radius:g} m"
    return ScenarioError("; ".join(filter(None, [f"the map has {problem}", instance.suspicion])))


def check_trips(instance: Instance, radius: float) -> None:
    """Refuse a start or goal at which the hull touches a box, a wall or another drone."""
    low, high = instance.room
    trips = instance.trips
    for label in ("start", "goal"):
        points = np.array([getattr(trip, label) for trip in trips])
        for trip, point in zip(trips, points, strict=True):
            outside = np.maximum(np.maximum(instance.boxes[:, 0] - point, point - instance.boxes[:, 1]), 0.0)
            to_box = np.linalg.norm(outside, axis=1).min(initial=math.inf)
            to_wall = min((point - low)[:2].min(), (high - point).min())
            if (distance := min(to_box, to_wall)) <= 0:
                place = "inside an obstacle" if to_box <= 0 else "outside the room"
                raise ScenarioError(f"{trip.source}: the {label} is {place}")
            if distance <= radius:
                raise ScenarioError(
                    f"{trip.source}: the {label} is {distance:.3f} m from a wall, within the drone's radius of "
                    f"{radius:g} m; lower --radius{' or raise --cell' if instance.cell else ''}"
                )
        for i, j in sorted(KDTree(points).query_pairs(2 * radius))[:1]:
            raise ScenarioError(f"{trips[j].source}: the {label} overlaps that of {trips[i].source}")


def time_needed(instance: Instance, radius: float, speed: float) -> float:
    """Seconds that allow for exploring and for giving way. Warns of goals that are walled off."""
    starts, goals = np.array([trip[:2] for trip in instance.trips]).swapaxes(0, 1)
    lengths = np.abs(goals - starts).sum(axis=1)
    plan = OpenCells(instance, radius)
    if plan.region.any():
        first = plan.nearest_free(starts)
        last = plan.nearest_free(goals)
        connected = plan.region.flat[first] == plan.region.flat[last]
        if instance.planar and not connected.all():
            warnings.warn(
                f"{instance.trips[connected.argmin()].source}: no way leads from the start to the goal "
                f"({np.count_nonzero(~connected)} of {len(connected)} drones have none)",
                stacklevel=2,
            )
        farthest = [k for k in np.argsort(-lengths) if connected[k]][:_SAMPLED]
        lengths = np.append(lengths, plan.route_lengths(first[farthest], last[farthest]))
    return 10.0 * math.ceil((20 + 3 * lengths.max() / speed + min(len(starts), 400) / 2) / 10)
