"""`watch` and `local` with anonymous cameras."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.links import drone_indices
from flockopt.controllers.cameras.poses import Optics, best_pose, kept_off, sight_lines, views, yaw_rate
from flockopt.controllers.cameras.tracker import STAMP, TRACK_FLOATS, OwnTracks, fuse
from flockopt.controllers.contract import Controller, refuse_silence
from flockopt.controllers.sharing.flooding import Flood, hops_for, stamps
from flockopt.controllers.sharing.footprint import require_room
from flockopt.controllers.sharing.known_map import KnownMap
from flockopt.errors import PairingError
from flockopt.team import Team

_PLAN_RATE = 4.0  # Hz
_HOPS = 5
_POSE_SHARE = 0.3  # of a limited bandwidth
_POSE_LIFETIME = 1.5  # s
_LOOKAHEAD = 0.5  # s; poses are chosen for where the targets will be by then
_MARGIN = 0.35  # m; kept beyond the standoff
_CLAIMED = 1.0  # s; a track that has gone longer with no detection is still looked for, but is no estimate
_FRESH = 0.4  # s; beyond the links' delay
_USEFUL = 0.15  # targets; a drone that can add less searches
_CELLS = 12  # along a side of the area
_FORGOTTEN = 30.0  # s; a cell that was seen so long ago is as good as unseen
_LOOK_ROUND = 2.0  # s; after take-off
_LEAST_HEIGHT = 0.5  # m; under the hull, where the drones choose their heights


class LocalCameraWatcher(Controller):
    """Baseline with no messages: each drone takes the best pose for its own tracks, and searches when it has none.

    `target_acceleration` (m^2/s^3) is the spectral density of the targets' unknown acceleration.
    """

    problems = ("watch",)
    batched = takes_seed_lists = thread_safe = True
    action_kinds = ("velocity-yaw",)
    gain_ranges: ClassVar[Mapping[str, Any]] = {"target_acceleration": 10}

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        self._require_positive("position_gain", "target_acceleration")
        if team.camera is None:
            raise PairingError("it needs a Team with a camera")
        self._camera = camera = team.camera
        self._acceleration = float(self.gains["target_acceleration"])
        self._optics = Optics(math.radians(camera.fov) / 2, camera.range, team.standoff + _MARGIN, team.occlusion)

    def default_gains(self) -> dict[str, Any]:
        return {"position_gain": 2.0 / (1 + 2 * self.team.latency / self.team.lag), "target_acceleration": 0.1}

    def start(self, obs: Observation, rows: Array | None) -> None:
        if rows is None:
            count = len(obs["time"])
            self._drone = drone_indices(self.team, count)
            self._own = OwnTracks(self.team, self._camera, count, self._acceleration)
            self._pose = np.zeros((count, 4))
            self._drift = np.zeros((count, 3))
            self._focus = np.zeros((count, 2))  # from the chosen place to the point that it looks at
            self._searching = np.zeros(count, bool)
            self._seen_at = np.zeros((count, _CELLS**2))
        chosen = np.ones(len(self._pose), bool) if rows is None else rows
        self._own.restart(chosen)
        self._pose[chosen] = np.column_stack([obs["position"], obs["yaw"]])[chosen]
        self._drift[chosen] = 0.0
        self._searching[chosen] = True
        self._seen_at[chosen] = -_FORGOTTEN

    def _known_tracks(self, obs: Observation, now: Array) -> Array:
        """The confirmed tracks that each row knows, (M, drones, S, TRACK_FLOATS)."""
        return (self._own.tracks * self._own.confirmed[..., None])[:, None]

    def _other_poses(self, row: int, now: float) -> Array:
        """The pose and the choice of each other drone that watches, (n, 8)."""
        return np.zeros((0, 8))

    def _announce(self, obs: Observation, now: Array, rows: Array) -> None:
        """Called in every step, with the rows that have just chosen a pose."""

    def command(self, obs: Observation) -> Array:
        team = self.team
        now = stamps(team, obs)
        self._own.update(obs, now)
        self._fused = fuse(self._known_tracks(obs, now), now, team.dt, self._acceleration)
        self._pose[:, :3] += team.dt * self._drift
        period = max(round(1 / (_PLAN_RATE * team.dt)), 1)
        rows = np.flatnonzero((now - 1 - self._drone * period // min(team.num_drones, period)) % period == 0)
        if len(rows):  # in turns, so that two do not leave a target to each other
            known = KnownMap.of(team, self.known_obstacles(obs))
            for row in rows.tolist():
                self._choose(obs, known, row, self._other_poses(row, now[row]))
        if not team.planar:
            self._pose[:, 2] = np.maximum(self._pose[:, 2], team.radius + _LEAST_HEIGHT)
        self._announce(obs, now, rows)
        behind = self._pose[:, :3] - obs["position"] + (team.lag + team.latency) * (self._drift - obs["velocity"])
        velocity = self._drift + self.gains["position_gain"] * behind
        velocity = kept_off(
            team, obs, velocity, self._fused.position, self._fused.velocity, np.isfinite(self._fused.age)
        )
        focus = np.where(self._searching[:, None], np.nan, self._pose[:, :2] + self._focus)
        return np.column_stack([velocity, yaw_rate(team, obs, focus)])

    def _choose(self, obs: Observation, known: KnownMap, row: int, others: Array) -> None:
        own = np.append(obs["position"][row], obs["yaw"][row]).astype(float)
        time = float(obs["time"][row])
        cells = _cells(obs["area_low"][row], obs["area_high"][row], own[2])
        poses = np.vstack([own, others[:, :4]])
        seen = views(self._optics, known, row, poses[:, :3], poses[:, 3:], cells).any(axis=(0, 1))
        self._seen_at[row, seen] = time
        held = np.isfinite(self._fused.age[row])
        velocity = self._fused.velocity[row, held] * [1, 1, 0]
        targets = self._fused.position[row, held] + _LOOKAHEAD * velocity
        if held.any():
            pose, gain, share = best_pose(
                self._optics,
                known,
                row,
                own,
                self._pose[row],
                others,
                targets,
                self._fused.age[row, held] < _FRESH + self.team.delay,
            )
            if gain > _USEFUL:
                reach = share @ np.linalg.norm(targets - pose[:3], axis=1) / gain
                self._focus[row] = reach * np.cos(pose[3]), reach * np.sin(pose[3])
                pose[2] = self._pose[row, 2] if self.team.planar else share @ targets[:, 2] / gain
                self._pose[row], self._drift[row], self._searching[row] = pose, share @ velocity / gain, False
                return
        self._searching[row], self._drift[row], self._pose[row, 3] = True, 0.0, own[3]
        if time > _LOOK_ROUND:
            self._pose[row, :2] = self._cell_to_search(known, row, cells, time, own, others)[:2]

    def _cell_to_search(self, known: KnownMap, row: int, cells: Array, time: float, own: Array, others: Array) -> Array:
        """A free cell that is near, long unseen, far from the others, and close to the last choice."""
        free = sight_lines(known, row, cells, cells[:0], np.zeros((len(cells), 0), bool))[1]
        distance = np.linalg.norm(cells[:, None] - np.vstack([own, self._pose[row], others[:, :4]])[:, :3], axis=2)
        elsewhere = np.minimum(distance[:, 2:].min(axis=1, initial=np.inf) / self._optics.range, 1.0)
        unseen = np.minimum(time - self._seen_at[row], _FORGOTTEN)
        return cells[np.argmax(free * unseen * elsewhere / (self._optics.range + distance[:, 0] + distance[:, 1] / 2))]

    def goal(self, obs: Observation) -> tuple[Array, Array]:
        return self._pose[:, :3].copy(), self._drift

    def target_estimates(self) -> Array | None:
        if not self._rows:
            return None
        size = max(self._fused.age.shape[1], self._camera.max_detections * self.team.num_drones)
        estimates = np.where((self._fused.age < _CLAIMED)[..., None], self._fused.position, np.nan)
        return np.pad(estimates, ((0, 0), (0, size - estimates.shape[1]), (0, 0)), constant_values=np.nan)


class CameraWatcher(LocalCameraWatcher):
    """Drones flood their confirmed tracks and their poses. Each takes its best pose, given the others'."""

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        refuse_silence(team)

    def start(self, obs: Observation, rows: Array | None) -> None:
        drones = self.team.num_drones
        slots = drones * self._camera.max_detections
        if rows is None:
            require_room(self.team, len(obs["time"]), 40 * TRACK_FLOATS * slots)
            self._tracks = Flood(self._channel("tracks", 1 - _POSE_SHARE), obs, (slots, TRACK_FLOATS))
            self._poses = Flood(self._channel("poses", _POSE_SHARE), obs, (drones, 9))
        else:
            self._tracks.restart(rows)
            self._poses.restart(rows)
        super().start(obs, rows)

    def _known_tracks(self, obs: Observation, now: Array) -> Array:
        own = self._own
        rows, slots = np.nonzero(own.confirmed & (own.tracks[..., STAMP] == now[:, None]))
        self._tracks.write(rows, self._drone[rows] * own.tracks.shape[1] + slots, own.tracks[rows, slots])
        self._tracks.spread(obs, now, hops_for(self.team, _HOPS))
        return self._tracks.table.records.reshape(len(now), self.team.num_drones, -1, TRACK_FLOATS)

    def _other_poses(self, row: int, now: float) -> Array:
        records = self._poses.table.records[row]
        heard = (records[:, STAMP] > 0) & ((now - records[:, STAMP]) * self.team.dt < _POSE_LIFETIME)
        heard[self._drone[row]] = False
        return records[heard, 1:].astype(float)

    def _announce(self, obs: Observation, now: Array, rows: Array) -> None:
        """A drone that searches claims no pose, since it turns all the while."""
        rows = rows[~self._searching[rows]]
        self._poses.write(
            rows, self._drone[rows], np.column_stack([now, obs["position"], obs["yaw"], self._pose])[rows]
        )
        self._poses.spread(obs, now, hops_for(self.team, _HOPS))


def _cells(low: Array, high: Array, height: float) -> Array:
    x, y = np.meshgrid(
        *(a + (b - a) * (np.arange(_CELLS) + 0.5) / _CELLS for a, b in zip(low[:2], high[:2], strict=True))
    )
    return np.column_stack([x.ravel(), y.ravel(), np.full(x.size, height)])
