"""What all controllers of `watch` share: a filter on the drone's own sightings, and flying after a moving goal."""

from abc import abstractmethod
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.cameras.poses import kept_off, yaw_rate
from flockopt.controllers.contract import Controller
from flockopt.controllers.sharing.flooding import stamps
from flockopt.controllers.sharing.footprint import require_room
from flockopt.controllers.watch.tracks import HORIZON, TRACK_FLOATS, Estimates, MotionModel, filter_sightings
from flockopt.controllers.watch.viewpoints import Sight
from flockopt.errors import PairingError
from flockopt.kernel import add, kernel, limit, load, store, sub
from flockopt.team import Team

_LEAST_NOISE = 1e-3  # m
_LEAST_HEIGHT = 0.3  # m; under the hull, above a target on the floor
_USABLE_RANGE = 0.97
_MARGIN = 0.25  # m; kept beyond the standoff
_CAMERA_DISTANCE = 0.35  # of a camera's range; from nearer, a target soon leaves the cone


class Pursuer(Controller):
    """The gain `target_acceleration` (m^2/s^3) is the spectral density of the targets' unknown acceleration."""

    problems = ("watch",)
    batched = takes_seed_lists = thread_safe = needs_target_ids = True
    row_results = ("variances",)

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        self._require_positive("position_gain", "target_acceleration")
        if not (team.target_range and team.num_targets):
            raise PairingError("it needs a Team with a target_range and num_targets")
        noise = max(team.target_noise, _LEAST_NOISE) ** 2 + team.quantization**2 / 12
        self._model = MotionModel(team.dt, float(self.gains["target_acceleration"]), noise)
        self._sight = Sight(_USABLE_RANGE * team.target_range, team.planar, team.occlusion)

    def default_gains(self) -> dict[str, Any]:
        return {"position_gain": 2.5 / (1 + 2 * self.team.latency / self.team.lag), "target_acceleration": 0.1}

    def _bytes_per_row(self) -> float:
        """For its tracks and its estimates, with the copies that a flight's meter makes."""
        return 300 * self.team.num_targets

    def start(self, obs: Observation, rows: Array | None) -> None:
        if rows is None:
            count, targets = obs["sighting_mask"].shape
            require_room(self.team, count, self._bytes_per_row())
            self._own_tracks = np.zeros((count, targets, TRACK_FLOATS))
            self._estimates = Estimates.unknown(count, targets)
            self._goal, self._drift = np.zeros((2, count, 3))
        chosen = slice(None) if rows is None else rows
        self._own_tracks[chosen] = 0.0
        self._estimates.age[chosen] = self._estimates.variance[chosen] = np.inf
        self._goal[chosen] = obs["position"][chosen]

    @abstractmethod
    def _choose_goals(self, obs: Observation, now: Array) -> None:
        """Update `_estimates`, and set `_goal` and `_drift`. A goal that is left alone stays."""

    def command(self, obs: Observation) -> Array:
        team = self.team
        now = stamps(self.team, obs)
        filter_sightings(self._model, self._own_tracks, obs["sighting_mask"], obs["sighting_position"], now)
        self._choose_goals(obs, now)
        focus = self._stand_off(obs) if team.standoff or team.camera else None
        if team.planar:
            self._goal[:, 2] = obs["position"][:, 2]
            self._drift[:, 2] = 0.0
        else:
            self._goal[:, 2] = np.maximum(self._goal[:, 2], team.radius + _LEAST_HEIGHT)
        velocity = np.empty_like(self._goal)
        law = (float(self.gains["position_gain"]), team.lag + team.latency, float(team.max_speed))
        _pursue(law, self._goal, self._drift, obs["position"], obs["velocity"], velocity)
        if team.standoff:
            estimates = self._estimates
            velocity = kept_off(team, obs, velocity, estimates.position, estimates.velocity, estimates.age < HORIZON)
        if focus is None or not (team.camera and team.action == "velocity-yaw"):
            return velocity
        return np.column_stack([velocity, yaw_rate(team, obs, focus)])

    def _stand_off(self, obs: Observation) -> Array:
        """Move each goal back from the target that is nearest to it. Returns that target, or NaN if none is near."""
        team, estimates = self.team, self._estimates
        keep = max(team.standoff + _MARGIN, _CAMERA_DISTANCE * team.camera.range if team.camera else 0.0)
        distance = np.linalg.norm((estimates.position - self._goal[:, None])[..., : team.dim], axis=2)
        distance[estimates.age >= HORIZON] = np.inf
        target = estimates.position[np.arange(len(distance)), distance.argmin(axis=1)]
        x, y, _ = (obs["position"] - target).T
        bearing = np.arctan2(y, x)
        back = target + keep * np.column_stack([np.cos(bearing), np.sin(bearing), np.zeros_like(x)])
        nearest = distance.min(axis=1, keepdims=True)
        self._goal[:] = np.where(nearest < keep, back, self._goal)
        return np.where(nearest < self._sight.range, target, np.nan)

    def goal(self, obs: Observation) -> tuple[Array, Array]:
        return self._goal, self._drift

    def target_estimates(self) -> Array | None:
        if not self._rows:
            return None
        return np.where(np.isfinite(self._estimates.age)[..., None], self._estimates.position, np.nan)

    @property
    def variances(self) -> Array:
        """The variance that each row claims for each coordinate of its `target_estimates`, (M, K), in m^2."""
        return self._estimates.variance.copy()


@kernel
def _pursue(
    law: tuple[float, float, float], goal: Array, drift: Array, position: Array, velocity: Array, command: Array
) -> None:
    """The goal's velocity, and feedback on where the drone would end up behind it after its lag."""
    gain, lag, max_speed = law
    for row in range(len(goal)):
        behind = add(sub(load(goal[row]), load(position[row])), sub(load(drift[row]), load(velocity[row])), lag)
        store(command[row], limit(add(load(drift[row]), behind, gain), max_speed))
