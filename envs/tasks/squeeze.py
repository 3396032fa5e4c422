"""`squeeze`: a formation that deforms to pass. It is a plain `Task`, as a user would write it."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

from flockopt.arrays import Array, Observation
from flockopt.envs.contract.marks import Mark
from flockopt.envs.contract.task import Task
from flockopt.envs.state import State
from flockopt.optim import Polytope, Quadratic

_Positive = Annotated[float, Field(gt=0)]

_LEVEL = np.array([1.0, 1.0, 0.0])
_HALVING_DELAY = 0.25  # s; on slow links the funnel is longer, since the team takes longer to agree on a file
_FUNNEL_SLOPE = 0.2  # a slender one, since a formation must stretch backwards to enter it
_LOOK_AHEAD = 6.0  # s; a gap counts if the group's targets will be beyond it by then
_OFF_THE_WALL = 0.005  # m; a drone that is nearer to being abreast of a surface point faces a wall
_SQUARE_ON = 0.7  # the least cosine between the way through a gap and the way to the target
_TWIST = 0.4  # rad; so that two drones that are pressed together slide past each other
_ABREAST = 0.3  # rad; of two drones that are so near to abreast, the one on the right goes first
_MOST_TURN = 1.2  # rad; under a right angle, so that a larger formation always meets the spacing


class _Group(NamedTuple):
    """A drone, and then its graph neighbours."""

    positions: Array
    targets: Array
    offsets: Array
    known: Array


class Squeeze(Task):
    """The team agrees on a centre c and a level deformation B, and drone i flies at c + o_i + B o_i / `scale`.

    Its cost is |c - T_i|^2 + `stiffness` |B|^2. Its constraints are planes that follow from what it senses now. They
    keep its place off each surface, lead it and its graph neighbours into a narrow gap, and keep them apart.
    """

    problem = "consensus"
    default_scenario = "squeeze"
    failure = "target lost"

    stiffness: _Positive = 0.3
    scale: _Positive = 0.3  # m; about the formation's radius
    clearance: _Positive = 0.06  # m; from a hull to an obstacle
    spacing: _Positive = 0.12  # m; between two hulls

    @property
    def variables(self) -> int:
        return self.team.dim + 4

    def place(self, y: Array, row: Observation) -> Array:
        dim = self.team.dim
        place = y[..., :dim] + row["offset"][..., :dim]
        deformation = y[..., dim:].reshape(*y.shape[:-1], 2, 2)
        place[..., :2] += (deformation @ row["offset"][..., :2, None])[..., 0] / self.scale
        return place

    def cost(self, row: Observation) -> Quadratic:
        dim = self.team.dim
        target = np.where(row["target_count"][..., None] > 0, row["target_center"], row["position"] - row["offset"])
        linear = np.concatenate([-2.0 * target[..., :dim], np.zeros((*target.shape[:-1], 4))], axis=-1)
        return Quadratic(2.0 * np.repeat([1.0, self.stiffness], [dim, 4]), linear)

    def constraints(self, row: Observation) -> Sequence[Any]:
        outward = row["obstacle_normal"].astype(float) * row["obstacle_mask"][..., None]
        points = row["position"][..., None, :] - row["obstacle_distance"][..., None] * outward
        group = self._group(row)
        clear = self._in_front(row, row["offset"][..., None, :], points, outward)
        through = self._way_through(row, group, points)
        return [clear, self._funnel(row, group, points, through), self._apart(group, through)]

    def _group(self, row: Observation) -> _Group:
        def joined(own: Array, links: Array) -> Array:
            return np.concatenate([own[..., None, :], links], axis=-2, dtype=float)

        return _Group(
            joined(row["position"], row["link_position"] + self.team.delay * row["link_velocity"]),
            joined(row["target_center"], row["link_position"] + row["link_to_target"]),
            joined(row["offset"], row["link_offset"]),
            np.concatenate([np.ones_like(row["link_mask"][..., :1]), row["link_mask"]], axis=-1) > 0,
        )

    def _in_front(self, row: Observation, offset: Array, points: Array, outward: Array) -> Polytope:
        """The place of the drone with each `offset` is clear of the plane through `points`, on its side `outward`."""
        dim = self.team.dim
        normals = np.concatenate([outward[..., :dim], self._on_deformation(outward, offset)], axis=-1)
        at_zero = np.where(np.arange(3) < dim, offset, row["position"][..., None, :])  # its place at y = 0
        return Polytope(-normals, _dot(outward, at_zero - points) - self.team.radius - self.clearance)

    def _way_through(self, row: Observation, group: _Group, points: Array) -> Array:
        """The unit way between the two nearest surface points, if they flank a narrow gap on the route; else zero."""
        nearest = points[..., 0, :]
        gap = _gap(points)
        width = np.sqrt(_dot(gap, gap))
        across = _unit(gap)
        target = np.mean(group.targets, axis=-2, where=group.known[..., None])
        onward = _unit((target + _LOOK_AHEAD * row["target_center_velocity"] - nearest) * _LEVEL)
        through = onward - _dot(onward, across)[..., None] * across
        is_narrow = (row["obstacle_mask"][..., 1] > 0) & (width > 2 * self.team.radius) & (width < 2 * self.scale)
        faces_gap = _dot(row["position"] - nearest, across) > _OFF_THE_WALL + 3 * self.team.obstacle_noise
        return _unit(through) * (is_narrow & faces_gap & (_dot(through, through) > _SQUARE_ON**2))[..., None]

    def _funnel(self, row: Observation, group: _Group, points: Array, through: Array) -> Polytope:
        """Those of the group who have yet to pass the gap keep inside a funnel that leads to it.

        Without it the outer drones stop at the wall beside a gate, where they sense no gap.
        """
        across = _unit(_gap(points))
        is_led = group.known & (_dot(group.positions - points[..., :1, :], through[..., None, :]) < 0)
        slope = _FUNNEL_SLOPE / (1 + self.team.delay / _HALVING_DELAY)
        sides = _unit(np.stack([across, -across], axis=-2) - slope * through[..., None, :])
        drone, side = np.divmod(np.arange(2 * group.known.shape[-1]), 2)
        outward = sides[..., side, :] * is_led[..., drone, None]
        return self._in_front(row, group.offsets[..., drone, :], points[..., side, :], outward)

    def _apart(self, group: _Group, through: Array) -> Polytope:
        """Each two among the drone and its graph neighbours keep their distance, along the line that joins them now.

        At a gap that line is turned a little towards the way `through`, so that the formation shears into a file. The
        order in the file follows from the offsets, since not every order is an affine image of the formation.
        """
        positions, offsets, known = group.positions[..., :2], group.offsets[..., :2], group.known
        first, second = np.triu_indices(known.shape[-1], 1)
        nominal = offsets[..., first, :] - offsets[..., second, :]
        measured = positions[..., first, :] - positions[..., second, :]
        along = _unit(nominal)
        aside = along[..., ::-1] * [-1.0, 1.0]
        turned = np.arcsin(np.clip(_dot(_unit(measured), aside), -1.0, 1.0))
        travel = through[..., None, :2]
        in_file = np.arctan2(_dot(travel, aside), _dot(travel, along))
        in_file = (in_file + np.pi / 2 - _ABREAST) % np.pi - np.pi / 2 + _ABREAST
        twist = np.clip(in_file - turned, -_TWIST, _TWIST) * travel.any(axis=-1)
        angle = np.clip(turned + twist, -_MOST_TURN, _MOST_TURN)[..., None]
        direction = np.cos(angle) * along + np.sin(angle) * aside
        direction *= (known[..., first] * known[..., second])[..., None]
        on_center = np.zeros((*turned.shape, self.team.dim))
        normals = np.concatenate([on_center, self._on_deformation(direction, nominal)], axis=-1)
        least = 2 * self.team.radius + self.spacing
        far = np.maximum(np.sqrt(_dot(measured, measured)) - 1.6 * least, 0.0)  # the plane fades out between those
        return Polytope(-normals, _dot(direction, nominal) - np.cos(twist) * least + 2 * far)

    def _on_deformation(self, direction: Array, offset: Array) -> Array:
        """How far each entry of B moves a point at `offset` along `direction`."""
        return (direction[..., :2, None] * offset[..., None, :2]).reshape(*direction.shape[:-1], 4) / self.scale

    def metrics(self, state: State) -> Mapping[str, float]:
        """`shape_error` is the drones' RMS distance from the optimal shape, wherever that is centred."""
        misses = (state.position - state.optimal_position)[state.active]
        return {"shape_error": float(np.sqrt(misses.var(axis=0).sum())) if len(misses) else 0.0}

    def success(self, state: State) -> bool:
        """A formation that is stuck is at its optimum too, so it must also have kept up with its targets."""
        dim = self.team.dim
        off_center = np.mean([(*each, 0.0)[:dim] for each in self.scenario.drones.formation or [(0.0, 0.0)]], axis=0)
        behind = (state.optimal_position.mean(axis=0) - state.target_position.mean(axis=0))[:dim] - off_center
        return super().success(state) and bool(np.linalg.norm(behind) < self.scenario.tolerance)

    def marks(self, state: State) -> Sequence[Mark]:
        """The optimal shape: its places, joined as the drones are linked."""
        places = state.optimal_position
        links = [Mark.line(places[i], places[j]) for i, heard in enumerate(state.links) for j in heard if j > i]
        return [*links, *(Mark.point(place, i) for i, place in enumerate(places))]


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("...k,...k->...", a, b)


def _gap(points: Array) -> Array:
    """From the nearest surface point to the next, in the plane."""
    return (points[..., 1, :] - points[..., 0, :]) * _LEVEL


def _unit(vectors: Array) -> Array:
    return vectors / np.sqrt(_dot(vectors, vectors) + 1e-18)[..., None]
