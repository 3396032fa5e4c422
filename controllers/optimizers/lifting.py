"""A coupled problem as a consensus, so that any consensus method solves it: every drone holds all drones' places."""

from functools import cached_property

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.links import drone_indices
from flockopt.controllers.optimizers.costs import CURVATURE, Sample
from flockopt.controllers.optimizers.formulations import OwnBoundedPlace, Readings, bounds_planes
from flockopt.errors import PairingError
from flockopt.optim.problems.local import Local, apply
from flockopt.optim.problems.pairs import pair_planes
from flockopt.optim.problems.quadratic import QuadraticLocal
from flockopt.team import Team

MOST_DRONES = 24
_ANCHOR = 0.1  # the weight of all other drones' anchors on a place, beside its own drone's 1
_ANCHOR_RATE = 1.0  # 1/s
_FACES = 4  # of a polygon at a time


class AllPlaces(OwnBoundedPlace):
    """A drone's cost is its own on its own place, and half the cohesion of its links.

    It keeps its own constraints and those of its pairs. Newton flows need curvature in every direction, so each other
    place is weakly drawn to an anchor that follows the drone's own solution. That pull vanishes once they agree.
    """

    agrees = penalizes = True
    best_controller = "graph-qp"

    def __init__(self, team: Team) -> None:
        super().__init__(team)
        if team.num_drones > MOST_DRONES:
            raise PairingError(
                f"in a coupled problem its messages hold every drone's place, so it flies at most {MOST_DRONES} "
                "drones. Use 'graph-qp'"
            )
        self.variables = team.dim * team.num_drones
        self._pairs = pair_planes(team.objective, team.num_drones, team.dim)
        self._anchor_share = _ANCHOR / max(team.num_drones - 1, 1)

    @cached_property
    def sample(self) -> Sample:
        own = super().sample
        _, typical, most = own.weights
        most += self.team.cohesion * (self.team.max_links + 1) / CURVATURE
        constraints = own.constraints - {"region"} | {"inequalities"}
        return own._replace(weights=(self._anchor_share * typical, typical, most), constraints=constraints)

    def start(self, rows: int, heeded: set[str], takes_any_cost: bool) -> None:
        super().start(rows, heeded, takes_any_cost=False)
        size, dim = self.team.num_drones, self.team.dim
        drones = drone_indices(self.team, rows)
        self._own = np.eye(size)[drones]
        self._picks = np.kron(self._own[:, None], np.eye(dim))  # (M, dim, variables): a row's own place
        self._others = np.repeat(1 - self._own, dim, axis=1)
        self._anchor, self._anchor_velocity = np.zeros((2, rows, self.variables))
        if self._pairs:
            partners, normals, limits = (part[drones] for part in self._pairs.of_each(size))
            signs = (self._own[:, None] - np.eye(size)[partners]) * (partners >= 0)[..., None]
            self._pair_normals = np.einsum("mki,mkfd->mkfid", signs, normals).reshape(*limits.shape, -1)
            self._pair_limits = limits

    def _costs(self, now: Readings) -> QuadraticLocal:
        own = super()._costs(now)
        own.add_planes(*bounds_planes(now.obs, self.team.dim))
        self._move_anchor(now)
        picks = self._picks
        spread = picks.swapaxes(1, 2)
        weight = CURVATURE * self.sample.weights[0] * self._others
        local = QuadraticLocal(
            own.time,
            spread @ own.hessian(own.center) @ picks + weight[..., None] * np.eye(self.variables),
            apply(spread, own.center) + self._others * self._anchor,
            apply(spread, own.center_velocity + 0 * own.center) + self._others * self._anchor_velocity,
        )
        if self.team.cohesion:
            self._add_cohesion(local, now.obs)
        if self._pairs:
            local.add_planes(*self._nearest_faces(now))
        assert own.normals is not None and own.limits is not None
        local.add_planes(own.normals @ picks, own.limits)
        if own.rails is not None:
            local.rails, local.levels = own.rails @ picks, own.levels
        return local

    def _move_anchor(self, now: Readings) -> None:
        share = _ANCHOR_RATE * self.team.dt
        if self.x is not None:
            self._anchor += share * (self.x - self._anchor) + self.team.dt * self._anchor_velocity
            self._anchor_velocity += share * (self.velocity - self._anchor_velocity)
        if now.fresh.any():
            self._anchor[now.fresh] = self._everyone_here(now.obs)[now.fresh]
            self._anchor_velocity[now.fresh] = 0.0

    def _everyone_here(self, obs: Observation) -> Array:
        return np.tile(self._flat(obs, "position"), self.team.num_drones)

    def _add_cohesion(self, local: QuadraticLocal, obs: Observation) -> None:
        dim = self.team.dim
        signs = (self._own[:, None] - np.eye(self.team.num_drones)[obs["link_id"]]) * obs["link_mask"][..., None]
        rest = (obs["offset"][:, None] - obs["link_offset"])[..., :dim]
        pull = apply(local.curvature, local.center)
        pull += self.team.cohesion * (signs.swapaxes(1, 2) @ rest).reshape(pull.shape)
        drift = apply(local.curvature, np.asarray(local.center_velocity))
        local.curvature = local.curvature + self.team.cohesion * np.kron(signs.swapaxes(1, 2) @ signs, np.eye(dim))
        solved = np.linalg.solve(local.curvature, np.stack([pull, drift], axis=2))
        local.center, local.center_velocity = solved[..., 0].copy(), solved[..., 1].copy()

    def _nearest_faces(self, now: Readings) -> tuple[Array, Array]:
        """Of a polygon with many sides, those that the solution is nearest to. A side keeps its row while it is."""
        normals, limits = self._pair_normals, self._pair_limits
        rows, pairs, faces = limits.shape
        if self.team.planar and faces > 2 * _FACES and not faces % _FACES:
            x = self._anchor if self.x is None else np.where(now.fresh[:, None], self._anchor, self.x)
            values = np.einsum("mkfv,mv->mkf", normals, x) - limits
            chosen = _FACES * values.reshape(rows, pairs, -1, _FACES).argmax(axis=2) + np.arange(_FACES)
            index = (np.arange(rows)[:, None, None], np.arange(pairs)[:, None], chosen)
            normals, limits = normals[index], limits[index]
        return normals.reshape(rows, -1, self.variables), limits.reshape(rows, -1)

    def problem(self, local: QuadraticLocal) -> Local:
        return local

    def first(self, obs: Observation, local: QuadraticLocal) -> Array:
        return self._everyone_here(obs)

    def place(self, x: Array, obs: Observation) -> Array:
        return apply(self._picks, x)

    def shared(self, obs: Observation) -> Array | None:
        """Scaled, so that the disagreement is that about one place."""
        return None if self.x is None else self.x / np.sqrt(self.team.num_drones)

    def curved_rise(self) -> Array | None:
        return None

    def _place_velocity(self) -> Array:
        return apply(self._picks, self.velocity)
