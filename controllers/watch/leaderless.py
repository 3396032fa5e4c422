"""`watch` with no leader, as an aggregative problem.

Let v_ik be the chance that drone i keeps target k in sight from its viewpoint, and s_ik = -log(1 - v_ik). With S_k the
sum of s_ik over the drones, exp(-S_k) is the chance that nobody does. The team minimises the expected number of
targets out of sight, plus what each drone's flight costs. A consensus method tracks S.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.aggregative.leaderless import HEADCOUNT_SHARE, Leaderless
from flockopt.controllers.contract import Controller
from flockopt.controllers.sharing.flooding import STAMP
from flockopt.controllers.sharing.known_map import KnownMap
from flockopt.controllers.tracking.search import Search, grid_bytes
from flockopt.controllers.tracking.sight import Sight
from flockopt.controllers.tracking.tracks import FRESH, SharedTracks
from flockopt.controllers.watch.leaderless_cameras import LeaderlessCameraController
from flockopt.controllers.watch.pursuit import Pursuer
from flockopt.controllers.watch.viewpoints import (
    GROUP,
    LOOKAHEAD,
    choose_sidesteps,
    follow_groups,
    sight_distances,
    viewpoints_of_pairs,
)
from flockopt.team import Team

SEARCH = -1
_TRACK_SHARE = 0.25  # of a limited bandwidth
_SHARE_RATE = 12.0  # Hz
_SINGLES = 64  # the nearest targets, each of which is an option
_PAIRED = 12  # the nearest targets, each of which is one together with
_PARTNERS = 3  # so many of those nearest to it
_SURE = 0.9  # v of a target in the middle of the view
_EDGE = 0.1  # of the range; how sharply v falls at the edge of the view
_HORIZON = 15.0  # s; v is less by the share of this that the flight to the viewpoint takes
_TRAVEL = 0.02  # targets, for each second of that flight
_SEARCH_WORTH = 0.3  # targets, while any is missing
_OUT_OF_REACH = 0.25  # the weight of a target whose watcher has left the radio's range
_HYSTERESIS = 0.08  # targets


class Watching:
    """The problem, in the hooks of an aggregative `Task`.

    A drone's variable names two targets that it stands between. They may be the same, and `SEARCH` stands for none.
    Its row also has its `track_` keys, its map, and the place that it would search.
    """

    vectorized = True

    def __init__(self, team: Team, sight: Sight) -> None:
        self.team = team
        self._sight = sight

    def options(self, row: Observation) -> Array:
        """Its present choice, searching, each target alone, and neighbouring targets in pairs."""
        ahead = row["track_ahead"]
        each = np.arange(len(ahead))[:, None]
        unknown = np.where(row["track_weight"] > 0, 0.0, np.inf)
        nearest = np.argsort(self._distance(row["position"][:, None], ahead) + unknown, axis=1)[:, :_SINGLES]
        first = nearest[:, :_PAIRED]
        apart = self._distance(ahead[each, first][:, :, None], ahead[:, None]) + unknown[:, None]
        second = np.argsort(apart, axis=2)[..., 1 : 1 + _PARTNERS]
        pairs = np.stack(np.broadcast_arrays(first[..., None], second), axis=3).reshape(len(ahead), -1, 2)
        choice = row["choice"][:, None]
        return np.hstack([choice, np.full_like(choice, SEARCH), np.stack([nearest, nearest], axis=2), pairs])

    def contribution(self, row: Observation) -> Callable[[Array], Array]:
        def seen(x: Array) -> Array:
            places = self._viewpoints(row, x)
            reach = self._sight.range
            distances = sight_distances(
                self._sight, KnownMap.of(self.team, row), places, row["track_ahead"], 1.5 * reach
            )
            quality = _SURE / (1 + np.exp((distances / reach - 1) / _EDGE))
            arrival = np.maximum(1 - self._flight_time(row, places) / _HORIZON, 0.3) * (x[..., 0] != SEARCH)
            return -np.log1p(-quality * arrival[..., None] * (row["track_weight"] > 0))

        return seen

    def shared_cost(self, row: Observation) -> Callable[[Array], Array]:
        """An estimate of the sum may dip below zero for a moment."""
        return lambda total: (np.exp(-np.maximum(total, 0.0)) * row["track_weight"]).sum(axis=-1)

    def cost(self, row: Observation) -> Callable[[Array], Array]:
        def flight(x: Array) -> Array:
            is_tracked = (row["track_weight"][np.arange(x.shape[1])[:, None], x.astype(int)] > 0).all(axis=-1)
            watching = np.where(is_tracked, _TRAVEL * self._flight_time(row, self._viewpoints(row, x)), np.inf)
            cost = np.where(x[..., 0] == SEARCH, -_SEARCH_WORTH * (row["missing"] > 0), watching)
            return cost - _HYSTERESIS * (x == row["choice"]).all(axis=-1)

        return flight

    def _viewpoints(self, row: Observation, x: Array) -> Array:
        return viewpoints_of_pairs(
            self._sight, KnownMap.of(self.team, row), row["track_ahead"], x.astype(np.int64).clip(0)
        )

    def _flight_time(self, row: Observation, places: Array) -> Array:
        return self._distance(row["position"], places) / self.team.max_speed

    def _distance(self, a: Array, b: Array) -> Array:
        return np.linalg.norm((a - b)[..., : 2 if self._sight.planar else 3], axis=-1)


class LeaderlessWatchController(Leaderless, Pursuer):
    """Each drone picks its own viewpoint, from how well it estimates that the others see each target.

    Drones flood the newest track of each target, and nothing of what they intend.
    """

    _share = 1 - HEADCOUNT_SHARE - _TRACK_SHARE
    _term_size = -np.log1p(-_SURE)

    @classmethod
    def build(cls, team: Team, **gains: Any) -> Controller:
        return (LeaderlessCameraController if team.camera else cls)(team, **gains)

    def _bytes_per_row(self) -> float:
        """A twelfth of the rows weigh all their options at once, and in the first step all list them."""
        targets = self.team.num_targets
        options = (60 * _PAIRED + 5 * (_SINGLES + _PAIRED * _PARTNERS)) * targets
        return super()._bytes_per_row() + self._tracking_bytes(targets) + options + grid_bytes(self.team)

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        if rows is None:
            count, targets = obs["sighting_mask"].shape
            self._tracks = SharedTracks(self._channel("tracks", _TRACK_SHARE), obs, 1, _SHARE_RATE)
            self._search = Search(self.team, self._sight, count, targets, self._tracks.late)
            self._groups = np.full((count, GROUP), SEARCH)
            self._sidesteps = np.zeros((count, 3))
            self._group_size = np.zeros(count, int)
            self._parted_at = np.zeros((count, targets))
        else:
            self._tracks.restart(rows)
            self._search.restart(rows)
            self._group_size[rows] = self._parted_at[rows] = 0

    def _objective(self) -> Any:
        return Watching(self.team, self._sight)

    def _first_choice(self, obs: Observation) -> Array:
        return np.full((len(obs["time"]), 2), float(SEARCH))

    def _perceive(self, obs: Observation, rows: Array) -> Observation:
        known = self.known_obstacles(obs)
        search = self._search
        estimates = self._estimates
        flying = rows[~self._starting[rows]]  # rows that start are read along with all others, which must not notice
        search.update(obs, KnownMap.of(self.team, known), estimates, flying, self._headcount.positions(flying))
        self._reviewed = rows
        return {key: array[rows] for key, array in known.items()} | {
            "track_ahead": estimates.position[rows] + LOOKAHEAD * estimates.velocity[rows],
            "track_weight": search.weight[rows] * np.where(self._is_left_to_others(obs, rows), _OUT_OF_REACH, 1.0),
            "missing": search.missing[rows],
        }

    def _is_left_to_others(self, obs: Observation, rows: Array) -> Array:
        """Whether there has been no news of each target since a drone that saw it went out of range, (R, K)."""
        return obs["time"][rows, None] - self._estimates.age[rows] < self._parted_at[rows]

    def _note_partings(self, obs: Observation, now: Array) -> None:
        if self.team.edges is None and len(rows := np.flatnonzero(self._headcount.size < self._group_size)):
            unseen_here = (now[rows, None] - self._own_tracks[rows, :, STAMP]) * self.team.dt > FRESH
            watched = unseen_here & (self._estimates.age[rows] < FRESH + self._tracks.late)
            self._parted_at[rows] = np.where(watched, obs["time"][rows, None], self._parted_at[rows])
        self._group_size = self._headcount.size.copy()

    def _choose_goals(self, obs: Observation, now: Array) -> None:
        self._tracks.update(obs, now, self._model, self._own_tracks, self._estimates)
        self._reviewed = np.zeros(0, np.int64)
        self._groups[:, :2] = self._choices(obs)
        self._note_partings(obs, now)
        if len(self._reviewed):
            known = KnownMap.of(self.team, self.known_obstacles(obs))
            choose_sidesteps(self._sight, known, self._estimates, self._groups, self._sidesteps, self._reviewed)
        searching = self._search.missing > 0
        self._goal[searching] = self._search.place[searching]
        self._drift[:] = 0.0
        follow_groups(self._sight, self._estimates, self._groups, self._sidesteps, self._goal, self._drift)
