"""The `leash` baseline."""

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.links import drone_indices
from flockopt.controllers.baselines.direct import DirectController
from flockopt.controllers.contract import Controller
from flockopt.optim.problems.active_set import nearest_behind
from flockopt.optim.problems.pairs import pair_planes
from flockopt.team import Team


class LeashController(DirectController):
    """Baseline: each drone flies at its own target, and only stops at the end of its range.

    It may use half of the slack that a task's `pair_constraints` leave between it and each partner, and slides along
    that limit. It reads beacons and sends nothing else, so no drone ever gives way to another's target.
    """

    problems = ("coupled",)

    @classmethod
    def build(cls, team: Team, **gains: float) -> Controller:
        """Without a range to keep, it is `direct`."""
        if team.problem == "coupled" and not pair_planes(team.objective, team.num_drones, team.dim):
            return DirectController(team, **gains)
        return cls(team, **gains)

    def __init__(self, team: Team, **gains: float) -> None:
        super().__init__(team, **gains)
        planes = pair_planes(team.objective, team.num_drones, team.dim)
        assert planes
        self._planes = planes.of_each(team.num_drones)
        self._following = self._following._replace(lead=0.0, jerk_lead=0.0, vertical_jerk_lead=0.0)

    def default_gains(self) -> dict[str, float]:
        return super().default_gains() | {"bandwidth": 1.5}  # its limits move with the drones themselves

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        if rows is None:
            drones = drone_indices(self.team, len(obs["time"]))
            self._partners, self._normals, self._limits = (part[drones] for part in self._planes)
            self._heard = np.zeros((*self._partners.shape, self.team.dim))
        chosen = slice(None) if rows is None else rows
        self._heard[chosen] = self._flat(obs, "position")[chosen, None]

    def reference(self, obs: Observation, target: Array, target_velocity: Array) -> Array:
        dim = self.team.dim
        is_partner = (self._partners[..., None] == obs["link_id"][:, None]) & (self._partners >= 0)[..., None]
        beacons = (obs["link_position"] + self.team.delay * obs["link_velocity"])[..., :dim].astype(float)
        self._heard = np.where(is_partner.any(axis=2)[..., None], is_partner @ beacons, self._heard)
        middle = (self._heard + self._flat(obs, "position")[:, None]) / 2
        limits = self._limits / 2 + np.einsum("mkfd,mkd->mkf", self._normals, middle)
        wanted = super().reference(obs, target, target_velocity)
        return nearest_behind(self._normals.reshape(len(wanted), -1, dim), limits.reshape(len(wanted), -1), wanted)
