"""The `watch` controller, and `flood` in that task."""

from collections.abc import Mapping
from typing import Any, ClassVar

from flockopt.arrays import Observation
from flockopt.controllers.contract import Controller, refuse_silence
from flockopt.controllers.sharing.roster import Roster
from flockopt.controllers.tracking.tracker import SHARE_RATE, Tracker, shared_bytes
from flockopt.controllers.watch.consensus import ConsensusWatchController
from flockopt.controllers.watch.team import CLAIMS_SHARE, ROSTER_SHARE, TeamWatcher
from flockopt.team import Team


class WatchController(TeamWatcher):
    """Drones fuse their sightings, divide the targets, and search for those that are missing.

    Each drone floods its own tracks `share_rate` times a second, or as the bandwidth allows, and fuses those that it
    hears. `optimizer` names a consensus method, or is your own `optim.Algorithm`, that does the fusing instead.
    `target_acceleration` (m^2/s^3) is the spectral density of the targets' unknown acceleration.
    """

    gain_ranges: ClassVar[Mapping[str, Any]] = {"target_acceleration": 10, "share_rate": 2}

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        self._require_positive("share_rate")
        refuse_silence(team)

    @classmethod
    def build(cls, team: Team, **gains: Any) -> Controller:
        if gains.get("optimizer") is not None:
            return ConsensusWatchController(team, **gains)
        gains.pop("optimizer", None)
        return cls(team, **gains)

    def default_gains(self) -> dict[str, Any]:
        return super().default_gains() | {"optimizer": None, "share_rate": SHARE_RATE}

    def _bytes_per_row(self) -> float:
        return super()._bytes_per_row() + shared_bytes(self.team)

    def _open_tracker(self, obs: Observation) -> Tracker:
        tracker = super()._open_tracker(obs)
        share = 1 - (CLAIMS_SHARE if self.team.camera else ROSTER_SHARE)
        tracker.share(self._channel("tracks", share), obs, self.gains["share_rate"])
        return tracker


class FloodWatchController(WatchController):
    """Baseline: every drone floods its tracks, its position and its choice, and divides all targets by itself."""

    @classmethod
    def build(cls, team: Team, **gains: Any) -> Controller:
        return cls(team, **gains)

    def default_gains(self) -> dict[str, Any]:
        return {name: value for name, value in super().default_gains().items() if name != "optimizer"}

    def _make_roster(self, obs: Observation) -> Roster:
        return Roster(self._channel("roster", ROSTER_SHARE), obs, all_lead=True)
