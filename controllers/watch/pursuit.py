"""What all controllers of `watch` share: a tracker, flying after a moving goal, and turning a camera."""

import math
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.command import Command, Tracked
from flockopt.controllers.contract import Controller
from flockopt.controllers.safety.standoff import kept_off
from flockopt.controllers.sharing.flooding import stamps
from flockopt.controllers.sharing.footprint import require_room
from flockopt.controllers.tracking.sight import Sight, yaw_rates
from flockopt.controllers.tracking.tracker import ACCELERATION, Tracker, track_slots
from flockopt.controllers.tracking.tracks import HORIZON
from flockopt.errors import PairingError
from flockopt.kernel import add, kernel, limit, load, store, sub
from flockopt.team import Team

_LEAST_HEIGHT = 0.3  # m; under the hull, above a target on the floor
_MARGIN = 0.3  # m; kept beyond the standoff
_CAMERA_DISTANCE = 0.35  # of a camera's range; from nearer, a target soon leaves the cone
_HEEDED = 2.0  # s; the standoff is kept from tracks that are no older


class Pursuer(Controller):
    """The gain `target_acceleration` (m^2/s^3) is the spectral density of the targets' unknown acceleration."""

    problems = ("watch",)
    batched = takes_seed_lists = thread_safe = True
    row_results = ("variances",)
    _chooses_yaw: ClassVar[bool] = False
    """True if, with cameras, `_choose_goals` heeds the standoff and sets `_yaw`."""

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        self._require_positive("position_gain", "target_acceleration")
        if not (team.target_range and track_slots(team)):
            raise PairingError("it needs a Team with a target_range and num_targets")
        self._sight = Sight.of(team)

    def default_gains(self) -> dict[str, Any]:
        gain = 2.5 / (1 + 2 * self.team.latency / self.team.lag)
        return {"position_gain": gain, "target_acceleration": ACCELERATION}

    def _bytes_per_row(self) -> float:
        """For its tracks and its estimates, with the copies that a flight's meter makes."""
        return 300 * track_slots(self.team)

    def _open_tracker(self, obs: Observation) -> Tracker:
        return Tracker(self.team, obs, self.gains["target_acceleration"])

    def start(self, obs: Observation, rows: Array | None) -> None:
        if rows is None:
            count = len(obs["time"])
            require_room(self.team, count, self._bytes_per_row())
            tracker = self._tracker = self._open_tracker(obs)
            self._model, self._own_tracks, self._estimates = tracker.model, tracker.own, tracker.estimates
            self._goal, self._drift = np.zeros((2, count, 3))
            self._yaw = np.full(count, math.nan)
        else:
            self._tracker.restart(rows)
        chosen = slice(None) if rows is None else rows
        self._goal[chosen] = obs["position"][chosen]

    @abstractmethod
    def _choose_goals(self, obs: Observation, now: Array) -> None:
        """Update `_estimates`, and set `_goal` and `_drift`. A goal that is left alone stays."""

    def command(self, obs: Observation) -> Array:
        team = self.team
        if team.camera and team.action == "velocity":  # the drone cannot turn, and is not told its yaw
            obs = {**obs, "yaw": np.zeros_like(obs["time"])}
        now = stamps(self.team, obs)
        self._tracker.observe(obs, now)
        self._choose_goals(obs, now)
        if not self._chooses_yaw if team.camera else team.standoff:
            self._face_nearest(obs)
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
            self._tracked = Tracked(estimates.position, estimates.velocity, estimates.age < _HEEDED)
            velocity = kept_off(team, obs, velocity, self._tracked)
        if not (team.camera and team.action == "velocity-yaw"):
            return velocity
        return np.column_stack([velocity, yaw_rates(team, obs["yaw"], self._yaw)])

    def _hand_down(self, command: Command) -> Command:
        command = super()._hand_down(command)
        return command._replace(tracked=self._tracked) if self.team.standoff and self._rows else command

    def _face_nearest(self, obs: Observation) -> None:
        """Move each goal back from the target that is nearest to it, and turn to that target if it is near."""
        team, estimates = self.team, self._estimates
        keep = max(team.standoff + _MARGIN, _CAMERA_DISTANCE * team.camera.range if team.camera else 0.0)
        distance = np.linalg.norm((estimates.position - self._goal[:, None])[..., : team.dim], axis=2)
        distance[estimates.age >= HORIZON] = np.inf
        target = estimates.position[np.arange(len(distance)), distance.argmin(axis=1)]
        x, y, _ = (obs["position"] - target).T
        bearing = np.arctan2(y, x)
        back = target + keep * np.column_stack([np.cos(bearing), np.sin(bearing), np.zeros_like(x)])
        nearest = distance.min(axis=1)
        self._goal[:] = np.where(nearest[:, None] < keep, back, self._goal)
        self._yaw[:] = np.where(nearest < self._sight.range, bearing + math.pi, math.nan)

    def goal(self, obs: Observation) -> tuple[Array, Array]:
        return self._goal, self._drift

    def target_estimates(self) -> Array | None:
        return self._tracker.reported() if self._rows else None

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
