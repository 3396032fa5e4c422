"""`flockopt train`"""

from pathlib import Path
from typing import Annotated

import typer

from flockopt.errors import missing_extra
from flockopt.scripts.commands import common

_DEFAULT_SCENARIOS = ["open", "forest", "airspace", "lab"]


def train(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the policy, checkpoint and learning curve.")],
    algo: Annotated[str, typer.Option(metavar="ppo|sac|ippo|mappo")] = "ppo",
    scenario: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME|FILE ...",
            help="One or more of one task. Default: open forest airspace lab, or the task's own.",
        ),
    ] = None,
    steps: Annotated[int, typer.Option(help="Samples in all: one is one drone's action.")] = 6_000_000,
    seed: int = 0,
    resume: Annotated[bool, typer.Option("--resume", help="Go on from the checkpoint in DIR.")] = False,
    settings: common.Settings = None,
    vary: Annotated[
        bool, typer.Option("--vary", help="Also fly other team sizes, graphs, loss, delay and presets.")
    ] = False,
    reward: Annotated[
        str | None, typer.Option(metavar="FILE.py:FUNCTION", help="Your own reward, in place of the built-in one.")
    ] = None,
    task: common.Task = None,
    safety: Annotated[
        bool, typer.Option("--safety", help="Train on whole episodes, behind the planner and the filter.")
    ] = False,
) -> None:
    """Train one policy for all drones on the fast engine."""
    from flockopt.envs import load_scenario
    from flockopt.envs.contract.registry import find_task

    given = common.parse_settings(settings, task)
    defaults = [find_task(given["task"]).prototype.default_scenario] if "task" in given else _DEFAULT_SCENARIOS
    names = common.names(scenario or defaults)
    scenarios = [load_scenario(name, **given) for name in names]
    try:
        from flockopt.bench.training.session import Training
    except ModuleNotFoundError as error:
        raise missing_extra("training", "rl") from error
    labels = " ".join(Path(name).name for name in names)
    command = f"flockopt train --algo {algo} --scenario {labels} --steps {steps} --seed {seed}"
    command += " --vary" * vary + " --safety" * safety + (f" --reward {Path(reward).name}" if reward else "")
    overrides = "".join(f" --set {pair}" for pair in settings or [])
    command += (f" --task {Path(task).name}" if task else "") + overrides
    overrides = (f" --task {task}" if task else "") + overrides
    fixed = list(given) if vary else None
    training = Training(
        algo.lower(), scenarios, steps, out, seed, resume, command, vary=fixed, reward=reward, safety=safety
    )
    try:
        with common.progress(f"training {algo}", 1.0) as advance:
            policy = training.run(advance)
    except KeyboardInterrupt:
        common.err.print(f"Interrupted. {out} holds the policy so far; add --resume to go on.")
        raise typer.Exit(common.INTERRUPTED) from None
    common.out.print(f"Trained on {policy.record['steps']:,} samples in {policy.record['seconds']:.0f} s. Fly it with")
    common.out.print(
        f"  flockopt run --scenario {names[0]} --controller {out / 'policy.npz'}{overrides}", soft_wrap=True
    )
