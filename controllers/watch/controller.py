"""The `watch` controller."""

from typing import Any

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.contract import Controller, refuse_silence
from flockopt.controllers.sharing.flooding import Flood, hops_for
from flockopt.controllers.watch.consensus import ConsensusWatchController
from flockopt.controllers.watch.posts import GROUP
from flockopt.controllers.watch.team import ROSTER_SHARE, TeamWatcher
from flockopt.controllers.watch.tracks import MOST_TRACKS, TRACK_FLOATS, fuse, share_tracks
from flockopt.team import Team

_TRACK_HOPS = 5


class WatchController(TeamWatcher):
    """Drones fuse their sightings, divide the targets, and search for those that are missing.

    Each drone floods its own tracks `share_rate` times a second, or as the bandwidth allows, and fuses those that it
    hears. `optimizer` names a consensus method, or is your own `optim.Algorithm`, that does the fusing instead.
    `target_acceleration` (m^2/s^3) is the spectral density of the targets' unknown acceleration.
    """

    _tracks: Flood

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        self._require_positive("share_rate")
        refuse_silence(team)

    @classmethod
    def build(cls, team: Team, **gains: Any) -> Controller:
        return cls(team, **gains) if gains.get("optimizer") is None else ConsensusWatchController(team, **gains)

    def default_gains(self) -> dict[str, Any]:
        return super().default_gains() | {"optimizer": None, "share_rate": 24.0}

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        if rows is not None:
            self._tracks.restart(rows)
            return
        team = self.team
        targets = obs["sighting_mask"].shape[1]
        shape = (targets * min(team.num_drones, MOST_TRACKS), TRACK_FLOATS)
        self._tracks = Flood(self._channel("tracks", 1 - ROSTER_SHARE), obs, shape)
        self._hops = hops_for(team, _TRACK_HOPS)
        needed = self._tracks.period_for(1.5 * min(targets, GROUP * team.num_drones), self._hops)
        self._share_period = max(round(1 / (self.gains["share_rate"] * team.dt)), needed)

    def _estimate(self, obs: Observation, now: Array) -> None:
        table = self._tracks.table
        index = self._roster.members.drone
        share_tracks(table, self._own_tracks, index, now, self._share_period)
        self._tracks.spread(obs, now, self._hops)
        fuse(self._model, self._own_tracks, table.records, index, now, self._estimates)
