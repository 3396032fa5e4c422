"""The `ppo`, `sac`, `ippo` and `mappo` controllers."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from flockopt import assets
from flockopt.arrays import Array, Observation
from flockopt.controllers.base.links import count_worlds
from flockopt.controllers.contract import Controller, Seed, refuse_silence
from flockopt.controllers.learned import format_1
from flockopt.controllers.learned.compact import CompactController, Memoryless
from flockopt.controllers.learned.decisions import Deciding
from flockopt.controllers.learned.features import Senses
from flockopt.controllers.learned.mappo.design import RecurrentActor
from flockopt.controllers.learned.mappo.designs import design_for
from flockopt.controllers.learned.memory import TICK_STEPS, Gossip
from flockopt.controllers.learned.policy import COMPACT, PERCEPTRON, RECURRENT, WITH_MEMORY, Policy
from flockopt.controllers.sharing.footprint import require_room
from flockopt.errors import PairingError
from flockopt.team import PROBLEMS, Team


class LearnedController(Controller):
    """One policy, shared by all drones. The gain `weights` is a policy file or a training folder."""

    algo: ClassVar[str] = ""
    batched = takes_seed_lists = thread_safe = True

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        path = Path(self.gains["weights"] or self._shipped_file())
        self.policy = Policy.load(path / "policy.npz" if path.is_dir() else path)
        if (trained := self.policy.record["task"]) != team.task:
            raise PairingError(f"{path} was trained for {trained}, not for {team.task}")
        self._pilot = _PILOTS[self.policy.format](team, self.policy)

    def _shipped_file(self) -> Path:
        return assets.ROOT / "policies" / f"{self.algo}-{self.team.task}.npz"

    def default_gains(self) -> dict[str, Any]:
        return {"weights": None}

    def reset(self, seed: Seed = None) -> None:
        super().reset(seed)
        self._pilot.reset(self._listed_seeds or self.seed)

    def command(self, obs: Observation) -> Array:
        return self._pilot.velocity(obs)

    def adopt_map(self, mapped: Callable[[], Observation] | None) -> None:
        self._pilot.adopt_map(mapped)

    def goal(self, obs: Observation) -> tuple[Array, Array] | None:
        return self._pilot.goal(obs)

    @property
    def parts(self) -> tuple[Controller, ...]:
        return (self._pilot,)


def _world_by_world(team: Team, policy: Policy, rows: Array) -> Array:
    """A product's rounding depends on its size, and a world must fly the same in any batch."""
    return policy(rows.reshape(count_worlds(team, len(rows)), -1, rows.shape[1])).reshape(-1, 3)


class _Pilot(Controller):
    thread_safe = True

    def __init__(self, team: Team, policy: Policy) -> None:
        super().__init__(team)
        self._policy = policy

    def _act(self, rows: Array) -> Array:
        return self._policy.record["speed"] * _world_by_world(self.team, self._policy, rows)


class _DeepSet(_Pilot):
    """It acts once a tick, and sends its memory to its neighbours."""

    rests_on_imitation = True

    def __init__(self, team: Team, policy: Policy) -> None:
        super().__init__(team, policy)
        self._gossip = Gossip(team)
        if self._gossip.coupling:
            refuse_silence(team)

    def start(self, obs: Observation, rows: Array | None) -> None:
        if rows is None:
            weights = self._policy.memory_weights(self._gossip.context())
            self._senses = Senses(self._gossip, weights, self._channel("main"), obs)
            self._steps = 0
            self._held = np.zeros((len(obs["time"]), 3))
        else:
            self._senses.restart(obs, rows)
            self._held[rows] = 0.0

    def command(self, obs: Observation) -> Array:
        if self._steps % TICK_STEPS == 0:
            self._senses.tick(obs)
            self._held = self._act(self._senses.features(obs))
        self._steps += 1
        return self._held.copy()

    def goal(self, obs: Observation) -> tuple[Array, Array]:
        drones = self._senses.drones
        return drones.slot + (self._steps - 1) % TICK_STEPS * self.team.dt * drones.shift, drones.drift


class _Perceptron(_Pilot):
    """A policy of format 1. It acts at every step, and hears only the beacons."""

    def start(self, obs: Observation, rows: Array | None) -> None:
        if rows is None:
            self._integral = np.zeros((len(obs["time"]), 3))

    def command(self, obs: Observation) -> Array:
        return self._act(format_1.features(self.team, obs, self._integral, self.team.dt))


class _Compact(CompactController):
    needs_target_ids = True

    def __init__(self, team: Team, policy: Policy) -> None:
        super().__init__(team, policy.layout, Memoryless(partial(_world_by_world, team, policy)))


class _Recurrent(CompactController):
    def __init__(self, team: Team, policy: Policy) -> None:
        if policy.layout.problem == "watch" and policy.layout.camera != (team.camera is not None):
            raise PairingError(f"the policy was trained {'with' if policy.layout.camera else 'without'} cameras")
        refuse_silence(team)
        self._design = design = design_for(policy.layout, [team])
        super().__init__(team, policy.layout, RecurrentActor(policy.arrays, design, team.num_drones))
        self._actions = design.move + design.message
        self.talks = True

    def _open_decisions(self, obs: Observation) -> Deciding:
        require_room(self.team, len(obs["time"]), self._design.bytes_per_row(self.team))
        return self._design.decisions(self.team, self._channel, obs, self.known_obstacles, self.talks)


_PILOTS: dict[int, Any] = {PERCEPTRON: _Perceptron, WITH_MEMORY: _DeepSet, COMPACT: _Compact, RECURRENT: _Recurrent}


class _ShippedController(LearnedController):
    """Without `weights` it flies the policy that flockopt ships for the task."""

    problems: ClassVar[tuple[str | None, ...]] = PROBLEMS

    def __init__(self, team: Team, **gains: Any) -> None:
        if team.objective and not gains.get("weights"):
            raise PairingError(f"it has no policy for your task {team.task}; make one with `flockopt train --task`")
        super().__init__(team, **gains)

    def _why_not(self, problem: str | None) -> str:
        return ", for which it has no policy"


class PPOController(_ShippedController):
    """Learned with PPO. Where the drones must agree on a place, a hybrid with an estimator trained by imitation.

    In `assign` it rests on a greedy matching of the positions that the drones relay.
    """

    algo = "ppo"


class SACController(_ShippedController):
    """A hybrid: learned with SAC, on top of an estimator that was trained by imitation."""

    algo = "sac"
    problems = ("consensus", "coupled", "allocation")


class IPPOController(_ShippedController):
    """Independent PPO: one policy for all drones, learned from reward alone."""

    algo = "ippo"

    def _shipped_file(self) -> Path:
        """In `watch`, where `ppo` has no aid, the two are one policy."""
        own = super()._shipped_file()
        return own.with_name(own.name.removeprefix("i")) if self.team.problem == "watch" else own


class MAPPOController(_ShippedController):
    """Multi-agent PPO: one recurrent policy with attention and a learned message, learned from reward alone.

    With `messages=False` it sends none of the policy's messages. In `watch` the drones then still share their tracks.
    """

    algo = "mappo"
    problems = ("consensus", "coupled", "watch", "assignment")

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        if self.policy.format != RECURRENT:
            raise PairingError(f"{self.gains['weights']} is a policy of {self.policy.record['algo']}, not of mappo")
        self._pilot.talks = bool(self.gains["messages"])

    def default_gains(self) -> dict[str, Any]:
        return super().default_gains() | {"messages": True}

    def _shipped_file(self) -> Path:
        own = super()._shipped_file()
        return own.with_stem("mappo-cameras") if self.team.problem == "watch" and self.team.camera else own
