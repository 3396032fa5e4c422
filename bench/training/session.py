"""A training run in a folder: checkpoints, resuming, the learning curve and the policy.

Internal: `scripts` may use the names in `__all__`.
"""

import json
import pickle
import time
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback

from flockopt.bench._versions import versions
from flockopt.bench.training import identity
from flockopt.bench.training.format_1 import PerceptronRecipe
from flockopt.bench.training.from_reward import RewardRecipe
from flockopt.bench.training.imitation import Imitation, MemoryWeights
from flockopt.bench.training.recipe import Recipe
from flockopt.bench.training.variety import varied
from flockopt.bench.training.with_memory import MemoryRecipe
from flockopt.controllers.learned.policy import COMPACT, FORMAT, RECURRENT, Policy
from flockopt.envs import Scenario
from flockopt.errors import InputError, missing_extra, unknown
from flockopt.files import atomic, check_format, check_writable, write_text

__all__ = ["Training"]


_ALGOS = ("ppo", "sac", "ippo", "mappo")
_RECIPES = {recipe.format: recipe for recipe in (PerceptronRecipe, MemoryRecipe, RewardRecipe)}
_IMITATED_TASKS = ("track", "navigate", "allocate")
_STUDIED_VARIANTS = 32  # by the memory
_MOST_LESSONS = 80
_SAMPLES_A_LESSON = 10_000
_CHECKPOINT_SECONDS = 30.0
_SNAPSHOTS = (1 / 16, 1 / 4, 1 / 2)  # shares of the samples, at which the policy is kept for a learning curve
_CURVE_POINTS = 100
_CURVE_FORMAT = 1
_IMITATION_SHARE = 0.2  # of the progress bar


class Training(BaseCallback):
    """`run` trains up to `steps` samples in all, and leaves `policy.npz` in `out`, even when interrupted.

    `algo` is "ppo", "sac", "ippo" or "mappo", and `scenarios` share one task. With `resume` the run goes on from the
    checkpoint in `out`, on the airframe that it began with. `command` is kept in the policy's record. Unless `vary` is
    None, variants of the scenarios are flown too, in which the settings that it names stay fixed. `reward` is the
    user's own, as `file.py:function`. With `safety` it trains on whole episodes, behind the planner and the filter.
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
        *,
        vary: Collection[str] | None = None,
        reward: str | None = None,
        safety: bool = False,
    ) -> None:
        super().__init__()
        if algo not in _ALGOS:
            raise InputError(unknown("algo", algo, _ALGOS))
        if len({scenario.task for scenario in scenarios}) != 1:
            raise InputError("a policy learns one task: give scenarios that share theirs")
        if steps < 1 or not 0 <= seed < 2**32:
            raise InputError("steps must be at least 1, and the seed between 0 and 2^32 - 1")
        self.steps = steps
        self._out = out
        self._file = check_writable(out / "checkpoint.pt")
        saved = self._checkpoint(resume)
        choices: dict[str, Any] = {
            "algo": algo,
            "seed": seed,
            "reward": reward,
            "vary": None if vary is None else sorted(vary),
        }
        choices["safety"] = safety or None  # as in runs that had no such choice
        if saved:
            scenarios = identity.resumed(json.loads(saved["identity"]), choices, scenarios, out)
        self._identity = choices | {"scenarios": [identity.written_out(scenario) for scenario in scenarios]}
        kind = _recipe_for(saved["format"] if saved else _format_for(algo, scenarios[0].task))
        self._studied = (
            scenarios if vary is None else varied(scenarios, _STUDIED_VARIANTS, vary, seed, kind.largest_team)
        )
        flown = self._studied[: max(kind.variants, len(scenarios))]
        if safety and kind.format < COMPACT:
            raise InputError(f"{algo} cannot train behind the filter in {scenarios[0].task}; use ippo or mappo")
        self.recipe = kind(algo, flown, reward, seed, safety)
        self.model = self.recipe.model
        self._entropy = getattr(self.model, "log_ent_coef", None)  # which only the SAC of format 1 tunes
        self._record = {"task": scenarios[0].task, **self.recipe.record(), "command": command, "versions": versions()}
        self._lessons = 0
        self._curve: list[list[float]] = []
        self._recent: list[tuple[float, float]] = []
        self._began = self._saved_at = time.monotonic()
        if saved:
            self._restore(saved)
        self.recipe.env.seed((seed, self.model.num_timesteps))

    def run(self, progress: Callable[[float], None] = lambda share: None) -> Policy:
        self._progress = progress
        threads = torch.get_num_threads()
        torch.set_num_threads(1)  # the networks are too small to gain from more, and results stay reproducible
        try:
            if self.recipe.memory and not self.model.num_timesteps:
                self._imitate(self.recipe.memory)
            if (left := self.steps - self.model.num_timesteps) > 0:
                self.model.learn(left, callback=self, reset_num_timesteps=False)
        finally:
            torch.set_num_threads(threads)
            self.recipe.env.close()
            policy = self._save()
            self._draw_curve(policy)
        return policy

    def _restore(self, saved: dict[str, Any]) -> None:
        self.model.set_parameters(saved["parameters"])
        self.model.num_timesteps = saved["steps"]
        self._lessons = saved.get("lessons", 0)
        self._curve = saved["curve"]
        self._began -= saved["seconds"]
        if self.recipe.memory:
            self.recipe.memory.load_state_dict(saved["memory"])
        if self._entropy is not None:
            self._entropy.data = saved["entropy"]

    def _imitate(self, memory: MemoryWeights) -> None:
        """The memory is taught first, and then stays as it is: the pilot learns to fly to the slots that it gives."""
        lessons = min(self.steps // _SAMPLES_A_LESSON, _MOST_LESSONS)
        if self._lessons < lessons:
            imitation = Imitation(memory, self._studied, lessons, [self._identity["seed"], 1])
            while self._lessons < lessons:
                imitation.learn(self._lessons)
                self._lessons += 1
                self._progress(_IMITATION_SHARE * self._lessons / lessons)
                if time.monotonic() - self._saved_at > _CHECKPOINT_SECONDS:
                    self._save()

    def _on_step(self) -> bool:
        done = self.model.num_timesteps
        env = self.recipe.env
        self._recent.append((env.last_transition.reward.mean(), env.last_transition.slot_error.mean()))
        if len(self._recent) * env.num_envs >= self.steps / _CURVE_POINTS:
            self._curve.append([done, *np.mean(self._recent, axis=0).tolist()])
            self._recent = []
        if any(done - env.num_envs < share * self.steps <= done for share in _SNAPSHOTS):
            self._save().save(check_writable(self._out / "snapshots" / f"{done}.npz"))
        elif time.monotonic() - self._saved_at > _CHECKPOINT_SECONDS:
            self._save()
        imitated = _IMITATION_SHARE if self.recipe.memory else 0.0
        self._progress(imitated + (1 - imitated) * done / self.steps)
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

    def _save(self) -> Policy:
        self._saved_at = time.monotonic()
        progress = {"steps": self.model.num_timesteps, "seconds": round(self._saved_at - self._began, 1)}
        entropy = torch.zeros(1) if self._entropy is None else self._entropy.detach()
        saved = {
            "format": self.recipe.format,
            "identity": json.dumps(self._identity),
            "curve": self._curve,
            "entropy": entropy,
        }
        learned = {
            "parameters": self.model.get_parameters(),
            "memory": self.recipe.memory.state_dict() if self.recipe.memory else {},
            "lessons": self._lessons,
        }
        with atomic(self._file) as scratch, scratch.open("wb") as file:
            torch.save(saved | progress | learned, file)
        record = self._identity | self._record | progress
        policy = Policy(self.recipe.arrays(), record, np.reshape(self._curve, (-1, 3)), self.recipe.format)
        policy.save(self._out / "policy.npz")
        rows = "".join(f"{_CURVE_FORMAT},{done:.0f},{reward:.5f},{error:.5f}\n" for done, reward, error in self._curve)
        write_text(self._out / "curve.csv", "format,samples,reward,slot_error\n" + rows)
        return policy

    def _draw_curve(self, policy: Policy) -> None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(9, 3.4), layout="constrained")
        labels = {1: "mean reward"}
        if np.isfinite(policy.curve[:, 2]).any():
            labels[2] = "mean slot error (m)"
        for axes, (column, label) in zip(
            figure.subplots(1, len(labels), squeeze=False)[0], labels.items(), strict=True
        ):
            axes.plot(policy.curve[:, 0], policy.curve[:, column])
            axes.set(xlabel="samples", ylabel=label)
        figure.suptitle(f"{policy.record['algo']} on {policy.record['task']}, while exploring")
        with atomic(self._out / "curve.png") as scratch:
            figure.savefig(scratch, dpi=110)


def _format_for(algo: str, task: str) -> int:
    """The memory imitates the optimum of three tasks. Every other policy is learned from reward alone."""
    if algo == "mappo":
        return RECURRENT
    return MemoryRecipe.format if algo != "ippo" and task in _IMITATED_TASKS else COMPACT


def _recipe_for(version: int) -> type[Recipe]:
    if version != RECURRENT:
        return _RECIPES[version]
    try:
        from flockopt.bench.training.mappo import MAPPORecipe
    except ModuleNotFoundError as error:
        raise missing_extra("training mappo", "mappo") from error
    return MAPPORecipe
