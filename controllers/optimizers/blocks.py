"""Flying an algorithm that solves a `GraphQP`: each drone's blocks of the team's quadratic program."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from flockopt import optim
from flockopt.arrays import Array, Observation
from flockopt.controllers.base.links import drone_indices
from flockopt.controllers.motion.following import POSITION
from flockopt.controllers.optimizers.costs import CURVATURE
from flockopt.controllers.optimizers.formulations import Formulation, OwnPlaces, SharedPoint, bounds_planes
from flockopt.controllers.optimizers.networked import Optimizer
from flockopt.optim.problems.pairs import PairPlanes, pair_planes
from flockopt.optim.problems.qp import QPBlocks
from flockopt.optim.problems.quadratic import QuadraticLocal
from flockopt.team import Team


class PairRows:
    """The rows of a task's `pair_constraints`. A pair's first drone owns them.

    While the two are not linked, the owner keeps to the set round the place where it last heard the other.
    """

    def __init__(self, team: Team, planes: PairPlanes, rows: int) -> None:
        size = team.num_drones
        owned = [np.flatnonzero(planes.pairs[:, 0] == drone) for drone in range(size)]
        table = np.array([np.pad(own, (0, max(map(len, owned)) - len(own)), constant_values=-1) for own in owned])
        self._partners = np.where(table >= 0, planes.pairs[table, 1], -2)  # (N, K); no link's id is -2
        self._normals = planes.normals[table] * (table >= 0)[..., None, None]  # (N, K, F, dim)
        self._limits = np.where((table >= 0)[..., None], planes.limits[table], 1.0)
        self._drones = drone_indices(team, rows)
        self._heard = np.zeros((rows, table.shape[1], team.dim))
        self._dim = team.dim

    def rows(self, obs: Observation, fresh: Array) -> tuple[Array, Array, Array, Array]:
        """`own_rows`, `link_rows`, `their_rows` and `bound`, over places less offsets."""
        drones = self._drones
        dim = self._dim
        count, slots = obs["link_id"].shape
        is_partner = (obs["link_id"][..., None] == self._partners[drones][:, None]).astype(float)  # (M, D, K)
        linked = is_partner.any(axis=1)[..., None]
        self._heard[fresh] = obs["position"][fresh, None, :dim]
        self._heard = np.where(linked, is_partner.swapaxes(1, 2) @ obs["link_position"][..., :dim], self._heard)
        known = np.where(linked, is_partner.swapaxes(1, 2) @ obs["link_offset"][..., :dim], self._heard)
        normals = self._normals[drones]
        bound = np.einsum("mkfd,mkd->mkf", normals, obs["offset"][:, None, :dim] - known) - self._limits[drones]
        is_theirs = (self._partners[obs["link_id"]] == drones[:, None, None]) & (obs["link_id"] >= 0)[..., None]
        return (
            -normals.reshape(count, -1, dim),
            (is_partner[..., None, None] * normals[:, None]).reshape(count, slots, -1, dim),
            (is_theirs[..., None, None] * self._normals[obs["link_id"]]).reshape(count, slots, -1, dim),
            bound.reshape(count, -1),
        )


class QPOptimizer(Optimizer):
    """Its algorithm reads a `QPBlocks`: the costs over their typical curvature, the cohesion, and the planes."""

    formulations: ClassVar[dict[str | None, type[Formulation]]] = {"consensus": SharedPoint, "coupled": OwnPlaces}
    takes_any_cost = False
    _qp: QPBlocks

    def _handles(self) -> set[str]:
        return {"inequalities", "equalities"}

    @cached_property
    def _pairs(self) -> PairPlanes | None:
        return pair_planes(self.team.objective, self.team.num_drones, self.team.dim)

    def _why_not_predict(self) -> str:
        return "a pair's rows bound places, and not velocities" if self._pairs else super()._why_not_predict()

    @property
    def _spring(self) -> float:
        """The cohesion, over the costs' typical weight."""
        return self.team.cohesion / self._weights()[1]

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        if rows is None and self._pairs:
            self._pair_rows = PairRows(self.team, self._pairs, len(obs["time"]))

    def _local(self, obs: Observation, target: Array, target_velocity: Array) -> QuadraticLocal:
        local = super()._local(obs, target, target_velocity)
        if not self.formulation.agrees:
            normals, limits = self._bounds(obs)
            local.add_planes(normals, limits - np.einsum("mqd,md->mq", normals, self._flat(obs, "offset")))
        return local

    def _bounds(self, obs: Observation) -> tuple[Array, Array]:
        """Each coordinate keeps the nearer of its two bounds, so that their rows have full rank."""
        low = self._flat(obs, "bounds_low")
        high = self._flat(obs, "bounds_high")
        upper = self._motion[:, POSITION, : self.team.dim] > (low + high) / 2
        return np.where(upper, 1.0, -1.0)[..., None] * np.eye(self.team.dim), np.where(upper, high, -low)

    def _further_rows(self, obs: Observation, width: int) -> tuple[Array, Array]:
        """A drone's own rows and their bounds, before those of its planes."""
        return np.zeros((len(obs["time"]), 0, width)), np.zeros((len(obs["time"]), 0))

    def _shares_planes(self) -> bool:
        """Whether a drone's plane bounds the mean of its own point and its neighbours'."""
        return False

    def _data(self, obs: Observation, local: QuadraticLocal) -> QPBlocks:
        linked = obs["link_mask"].astype(float)
        width = local.center.shape[1]
        own_rows, bound = self._further_rows(obs, width)
        if local.rails is not None and local.levels is not None:
            own_rows = np.hstack([local.rails, -local.rails, own_rows])
            bound = np.hstack([local.levels, -local.levels, bound])
        link_rows = np.zeros((*linked.shape, *own_rows.shape[1:]))
        if local.normals is not None and local.limits is not None:
            shared = linked * self._shares_planes()
            planes = -local.normals / (1 + shared.sum(axis=1))[:, None, None]
            link_rows = np.concatenate([link_rows, shared[..., None, None] * planes[:, None]], axis=2)
            own_rows = np.hstack([own_rows, planes])
            bound = np.hstack([bound, -local.limits])
        rows: tuple[Array, ...] = (own_rows, link_rows, np.zeros_like(link_rows), bound)
        if self._pairs:
            pairs = self._pair_rows.rows(obs, self._fresh)
            rows = tuple(np.concatenate(both, axis) for *both, axis in zip(pairs, rows, (1, 2, 2, 1), strict=True))
        unit = CURVATURE * self._weights()[1]
        springs = self._spring * linked
        eye = np.eye(width)
        self._linear_rate = local.shifted(1.0).gradient(local.center) / unit
        own_cost = local.hessian(local.center) / unit + springs.sum(axis=1)[:, None, None] * eye
        linear = local.gradient(np.zeros_like(local.center)) / unit
        self._qp = QPBlocks(own_cost, -springs[..., None, None] * eye, linear, *rows)
        return self._qp

    def _earlier(self, data: QPBlocks, seconds: float) -> QPBlocks:
        return data._replace(linear=data.linear - seconds * self._linear_rate)

    def _probe_data(self, center: Array) -> QPBlocks:
        blank = QPBlocks(*(np.zeros((len(center), *part.shape[1:])) for part in self._qp))
        return blank._replace(own_cost=blank.own_cost + np.eye(center.shape[1]), linear=-center, bound=blank.bound - 1)


class FixedRowsOptimizer(QPOptimizer):
    """For a user's algorithm. Both bounds of each coordinate are rows, so that A stays as `prepare` has seen it."""

    def _bounds(self, obs: Observation) -> tuple[Array, Array]:
        return bounds_planes(obs, self.team.dim)

    def _likeness(self, graph: optim.Graph) -> Any:
        """The QP of a team that stands at the origin, without the planes of a task's own `constraints`."""
        size, dim = graph.size, self.team.dim
        bounds = np.vstack([-np.eye(dim), np.eye(dim)])
        rows = [np.kron(np.eye(size), -bounds)]
        owners = [np.repeat(np.arange(size), len(bounds))]
        if self._pairs:
            rows.insert(0, -self._pairs.rows(size).reshape(-1, size * dim))
            owners.insert(0, np.repeat(self._pairs.pairs[:, 0], self._pairs.limits.shape[1]))
        hessian = np.kron(np.eye(size) + self._spring * graph.laplacian(), np.eye(dim))
        matrix = np.vstack(rows)
        linear = self.team.target_spread * np.cos(2.4 * np.arange(size * dim))
        return _AnyRows(hessian, linear, matrix, -np.ones(len(matrix)), dim=dim, owners=np.concatenate(owners).tolist())


class _AnyRows(optim.GraphQP):
    """Opposite faces of a set are dependent rows, but they never bind together."""

    def _check_rows(self) -> None:
        pass
