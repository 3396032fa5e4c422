"""`flockopt tune`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from flockopt.scripts.commands import common


def tune(
    context: typer.Context,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for gains.json. The same command again resumes.")],
    controllers: Annotated[list[str], typer.Option(metavar="NAME ...", help="Names or file.py:Class, or all.")],
    scenarios: Annotated[list[str] | None, typer.Option(metavar="NAME|FILE ...", help="Default: open.")] = None,
    suite: Annotated[
        bool, typer.Option("--suite", help="Tune for the suite, with the budget that its stored results had.")
    ] = False,
    trials: Annotated[int, typer.Option(help="Sets of gains for each controller in each scenario.")] = 33,
    seeds: Annotated[int, typer.Option(help="Episodes for each set of gains.")] = 5,
    first_seed: int = 100_000,
    metric: Annotated[
        str | None, typer.Option(metavar="NAME", help="What decides after success. Default: the task's error or score.")
    ] = None,
    maximize: Annotated[bool | None, typer.Option("--maximize/--minimize", help="Which way is better.")] = None,
    ranges: Annotated[
        list[str] | None,
        typer.Option("--range", metavar="GAIN=LOW,HIGH", help="Search this range, or these choices, of a gain."),
    ] = None,
    task: common.Task = None,
    physics: common.Physics = "fast",
    safety: Annotated[bool, typer.Option(help="Fly with the filter.")] = True,
    planner: common.Planner = None,
    settings: common.Settings = None,
    workers: common.Workers = None,
    scheduler: common.Scheduler = None,
    json: common.Json = False,
) -> None:
    """Search each controller's gains with the same budget, for `flockopt bench --gains`."""
    from flockopt import bench
    from flockopt.controllers import list_controllers

    given = {name: values[0] if len(values) == 1 else values for name, values in common.parse_lists(ranges).items()}
    tuned = list_controllers() if controllers == ["all"] else common.names(controllers)
    options: dict[str, Any] = {
        "ranges": given,
        "settings": common.parse_settings(settings, task),
        "workers": workers,
        "scheduler": scheduler,
    }
    if suite:
        fixed = ["trials", "seeds", "first_seed", "metric", "maximize", "task", "physics", "safety", "planner"]
        common.refuse_options(context, fixed, "the suite is fixed")
    with common.resumable("tuning", f"trials are in {out}") as advance:
        if suite:
            part = None if scenarios in (None, ["all"]) else common.names(scenarios or [])
            found = bench.tune_suite(tuned, out, scenarios=part, progress=advance, **options)
        else:
            found = bench.tune(
                common.names(scenarios or ["open"]),
                tuned,
                out,
                trials=trials,
                seeds=seeds,
                first_seed=first_seed,
                metric=metric,
                maximize=maximize,
                physics=physics,
                safety=safety,
                planner=planner,
                progress=advance,
                **options,
            )
    if json:
        common.print_json(found)
    else:
        header = ["scenario", "controller", "trials", "success (%)", "metric", "default", "tuned", "gains"]
        common.print_table("On the tuning seeds", header, map(_row, found))
    common.err.print(f"Score them on other seeds with: flockopt bench{' --suite' * suite} --gains {out}")


def _row(entry: dict[str, Any]) -> list[str]:
    return [
        entry["scenario"],
        entry["controller"],
        str(entry["trials"]),
        f"{100 * entry['default_success_rate']:.0f} to {100 * entry['success_rate']:.0f}",
        entry["metric"],
        *("-" if entry[key] is None else f"{entry[key]:.3g}" for key in ("default_value", "value")),
        " ".join(f"{name}={value}" for name, value in entry["gains"].items()) or "the defaults",
    ]
