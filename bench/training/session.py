"""A training run in a folder: checkpoints, resuming, the learning curve and the policy.

Internal: `scripts` may use the names in `__all__`.
"""

import json
import pickle
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback

from flockopt.bench._versions import versions
from flockopt.bench.training import recipes
from flockopt.bench.training.streams import DroneStreams
from flockopt.controllers.learned.policy import Policy
from flockopt.envs import Scenario, load_scenario
from flockopt.errors import InputError, unknown
from flockopt.files import atomic, check_format, check_writable, write_text

__all__ = ["Training"]


FORMAT = 1
_CHECKPOINT_SECONDS = 30.0
_CURVE_POINTS = 100


def _written_out(scenario: Scenario) -> dict[str, Any]:
    """A scenario's keys with its airframe named, since the default has changed and may again."""
    return load_scenario(scenario, airframe=scenario.drones.airframe).to_dict()


def _on_stored_airframe(scenario: Scenario, stored: dict[str, Any]) -> Scenario:
    """`scenario` on the airframe that a run began with, unless it names its own. Runs of 0.1.0 name none."""
    airframe = stored.get("drones", {}).get("airframe", "ideal")
    if "airframe" in scenario.drones.model_fields_set or airframe == scenario.drones.airframe:
        return scenario
    warnings.warn(f"this run began on the airframe {airframe!r}, and goes on with it", stacklevel=1)
    return load_scenario(scenario, airframe=airframe)


def _same_scenario(stored: dict[str, Any], keys: dict[str, Any]) -> bool:
    if "airframe" not in stored.get("drones", {}):  # of 0.1.0, which had one airframe and one interpolation
        stored = stored | {"drones": stored.get("drones", {}) | {"airframe": "ideal"}}
        keys = keys | {"targets": [{k: v for k, v in t.items() if k != "interpolation"} for t in keys["targets"]]}
    return stored | {"format": 0} == keys | {"format": 0}


class Training(BaseCallback):
    """`run` trains up to `steps` samples in all, and leaves `policy.npz` in `out`, even when interrupted.

    `algo` is "ppo" or "sac", and `scenarios` share one task. With `resume` the run goes on from the checkpoint
    in `out`, on the airframe that it began with. `command` is kept in the policy's record.
    """

    def __init__(
        self,
        algo: str,
        scenarios: Sequence[Scenario],
        steps: int,
        out: Path,
        seed: int,
        resume: bool,
        command: str = "",
    ) -> None:
        super().__init__()
        if algo not in recipes.STREAMS:
            raise InputError(unknown("algo", algo, recipes.STREAMS))
        if len({scenario.task for scenario in scenarios}) != 1:
            raise InputError("a policy learns one task: give scenarios that share theirs")
        if steps < 1 or not 0 <= seed < 2**32:
            raise InputError("steps must be at least 1, and the seed between 0 and 2^32 - 1")
        self.steps, self._out, self._file = steps, out, check_writable(out / "checkpoint.pt")
        saved = self._checkpoint(resume)
        if saved:
            scenarios = self._resumed(json.loads(saved["identity"]), algo, seed, scenarios)
        self._identity = {"algo": algo, "seed": seed, "scenarios": [_written_out(scenario) for scenario in scenarios]}
        done = saved["steps"] if saved else 0
        self._streams = DroneStreams(scenarios, recipes.STREAMS[algo], (seed, done))
        self.model = recipes.make_model(algo, self._streams, seed)
        self._record = {
            "task": scenarios[0].task,
            "speed": self._streams.speed,
            "command": command,
            "versions": versions(),
        }
        self._curve: list[list[float]] = saved["curve"] if saved else []
        self._recent: list[tuple[float, float]] = []
        self._began = time.monotonic() - (saved["seconds"] if saved else 0.0)
        self._saved_at = time.monotonic()
        if saved:
            self.model.set_parameters(saved["parameters"])
            self.model.num_timesteps = done
            if algo == "sac":
                self.model.log_ent_coef.data = saved["entropy"]

    def run(self, progress: Callable[[int], None] = lambda done: None) -> Policy:
        self._progress, threads = progress, torch.get_num_threads()
        torch.set_num_threads(1)  # the networks are too small to gain from more, and results stay reproducible
        try:
            if (left := self.steps - self.model.num_timesteps) > 0:
                self.model.learn(left, callback=self, reset_num_timesteps=False)
        finally:
            torch.set_num_threads(threads)
            self._streams.close()
            policy = self._save()
            self._draw_curve(policy)
        return policy

    def _on_step(self) -> bool:
        done = self.model.num_timesteps
        self._recent.append((self._streams.rewards.mean(), self._streams.slot_errors.mean()))
        if len(self._recent) * self._streams.num_envs >= self.steps / _CURVE_POINTS:
            self._curve.append([done, *np.mean(self._recent, axis=0).tolist()])
            self._recent = []
        if time.monotonic() - self._saved_at > _CHECKPOINT_SECONDS:
            self._save()
        self._progress(done)
        return True

    def _checkpoint(self, resume: bool) -> dict[str, Any] | None:
        if not resume and (self._file.exists() or (self._out / "policy.npz").exists()):
            raise InputError(f"{self._out} already holds a training run: pass --resume, or choose another folder")
        if not resume:
            return None
        try:
            saved = torch.load(self._file, weights_only=True)
        except (OSError, RuntimeError, EOFError, pickle.UnpicklingError) as error:
            raise InputError(f"cannot resume from {self._file}: {error}") from error
        check_format(self._file, saved.get("format"), FORMAT)
        return saved

    def _resumed(self, first: dict[str, Any], algo: str, seed: int, scenarios: Sequence[Scenario]) -> list[Scenario]:
        """The scenarios to go on with, once it is clear that this is the run that `first` describes."""
        pairs = [(keys, _on_stored_airframe(s, keys)) for keys, s in zip(first["scenarios"], scenarios, strict=False)]
        same = {
            "algo": algo == first["algo"],
            "seed": seed == first["seed"],
            "scenarios": len(scenarios) == len(first["scenarios"])
            and all(_same_scenario(keys, _written_out(scenario)) for keys, scenario in pairs),
        }
        if changed := [key for key, alike in same.items() if not alike]:
            raise InputError(f"cannot resume {self._out} with other {' and '.join(changed)}; repeat the first command")
        return [scenario for _, scenario in pairs]

    def _save(self) -> Policy:
        self._saved_at = time.monotonic()
        progress = {"steps": self.model.num_timesteps, "seconds": round(self._saved_at - self._began, 1)}
        entropy = getattr(self.model, "log_ent_coef", torch.zeros(1)).detach()
        saved = {"format": FORMAT, "identity": json.dumps(self._identity), "curve": self._curve, "entropy": entropy}
        with atomic(self._file) as scratch, scratch.open("wb") as file:
            torch.save(saved | progress | {"parameters": self.model.get_parameters()}, file)
        policy = Policy(
            recipes.layers(self.model), self._identity | self._record | progress, np.reshape(self._curve, (-1, 3))
        )
        policy.save(self._out / "policy.npz")
        rows = "".join(f"{FORMAT},{done:.0f},{reward:.5f},{error:.5f}\n" for done, reward, error in self._curve)
        write_text(self._out / "curve.csv", "format,samples,reward,slot_error\n" + rows)
        return policy

    def _draw_curve(self, policy: Policy) -> None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(9, 3.4), layout="constrained")
        for axes, column, label in zip(
            figure.subplots(1, 2), (1, 2), ("mean reward", "mean slot error (m)"), strict=True
        ):
            axes.plot(policy.curve[:, 0], policy.curve[:, column])
            axes.set(xlabel="samples", ylabel=label)
        figure.suptitle(f"{policy.record['algo']} on {policy.record['task']}, while exploring")
        with atomic(self._out / "curve.png") as scratch:
            figure.savefig(scratch, dpi=110)
