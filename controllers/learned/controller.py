"""The `ppo` and `sac` controllers."""

from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from flockopt import assets
from flockopt.arrays import Array, Observation
from flockopt.controllers.contract import Controller
from flockopt.controllers.learned import features
from flockopt.controllers.learned.policy import Policy
from flockopt.errors import PairingError
from flockopt.team import BEACON_FLOATS, Team


class LearnedController(Controller):
    """One policy, shared by all drones. The gain `weights` is a policy file or a training folder."""

    algo: ClassVar[str] = ""

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        path = Path(self.gains["weights"] or assets.ROOT / "policies" / f"{self.algo}-{team.task}.npz")
        self.policy = Policy.load(path / "policy.npz" if path.is_dir() else path)
        if (trained := self.policy.record["task"]) != team.task:
            raise PairingError(f"{path} was trained for {trained}, not for {team.task}")
        self._beacons = np.zeros(0)

    def default_gains(self) -> dict[str, Any]:
        return {"weights": None}

    def start(self, obs: Observation, rows: Array | None) -> None:
        if rows is None:
            self._beacons, self._memory = np.zeros(len(obs["time"])), np.zeros((len(obs["time"]), 3))

    def command(self, obs: Observation) -> Array:
        if not self.team.silent:
            self._beacons += obs["link_mask"].sum(axis=1) / self.team.beacon_period
        rows = features.features(self.team, obs, self._memory, self.team.dt)
        # A product for each world: its rounding depends on its size, and a world must fly the same in any batch.
        worlds = rows.reshape(-1, self.team.num_drones, rows.shape[1])
        return self.policy.record["speed"] * self.policy(worlds).reshape(-1, 3)

    def _sent(self) -> tuple[Array, Array]:
        return self._beacons, self._beacons * BEACON_FLOATS


class PPOController(LearnedController):
    """Learned with PPO: one policy shared by all drones."""

    algo = "ppo"


class SACController(LearnedController):
    """Learned with SAC: one policy shared by all drones."""

    algo = "sac"
    tasks = ("track",)

    def _why_not(self, task: str) -> str:
        return ": no weights ship for that task. Run `flockopt train --algo sac`, and give the policy's path"
