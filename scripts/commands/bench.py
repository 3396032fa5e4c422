"""`flockopt bench`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from flockopt.errors import InputError
from flockopt.scripts.commands import common


def bench(
    context: typer.Context,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Folder for the results. The same command again resumes.")
    ] = None,
    suite: Annotated[
        bool, typer.Option("--suite", help="Print the suite's leaderboard, with your --controllers flown and ranked.")
    ] = False,
    quick: Annotated[bool, typer.Option("--quick", help="With --suite: a quarter of its seeds.")] = False,
    scenarios: Annotated[list[str] | None, typer.Option(metavar="NAME|FILE ...", help="Or all. Default: open.")] = None,
    controllers: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME ...", help="The first is the baseline of comparisons. Default: all."),
    ] = None,
    seeds: Annotated[int, typer.Option(help="Episodes for each combination.")] = 10,
    first_seed: int = 1000,
    task: common.Task = None,
    physics: common.Physics = "pybullet",
    safety: Annotated[
        bool | None, typer.Option(help="Fly only with, or only without, the filter. Default: both.")
    ] = None,
    planner: common.Planner = None,
    settings: common.Settings = None,
    sweep: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B,...", help="Repeat for each value of a setting.")
    ] = None,
    gains: Annotated[Path | None, typer.Option(metavar="DIR|FILE", help="Fly the gains from `flockopt tune`.")] = None,
    workers: common.Workers = None,
    scheduler: common.Scheduler = None,
    json: common.Json = False,
) -> None:
    """Compare controllers on the same seeds, with 95% intervals and a report."""
    from flockopt.bench import benchmark
    from flockopt.bench.comparison import tables
    from flockopt.controllers import list_controllers
    from flockopt.envs import list_scenarios

    flown = list_controllers() if controllers == ["all"] else common.names(controllers or [])
    options: dict[str, Any] = {
        "settings": common.parse_settings(settings, task),
        "gains": gains,
        "workers": workers,
        "scheduler": scheduler,
    }
    if suite:
        fixed = ["seeds", "first_seed", "task", "physics", "safety", "planner", "sweep"]
        common.refuse_options(context, fixed, "the suite is fixed")
        if not flown:
            common.refuse_options(context, ["out", *options], "without --controllers the suite flies nothing")
        _suite(
            flown, out, quick, None if scenarios in (None, ["all"]) else common.names(scenarios or []), options, json
        )
        return
    common.refuse_options(context, ["quick"], "there is no --suite")
    out = _folder(out)
    with common.resumable("benchmarking", f"episodes are in {out}") as advance:
        results = benchmark(
            list_scenarios() if scenarios == ["all"] else common.names(scenarios or ["open"]),
            flown or list_controllers(),
            out,
            seeds=seeds,
            first_seed=first_seed,
            physics=physics,
            safety=(True, False) if safety is None else (safety,),
            sweep=common.parse_lists(sweep),
            progress=advance,
            planner=planner,
            **options,
        )
    if json:
        common.print_json(results.summary)
    else:
        common.print_table("Means, with 95% intervals", *tables.headline_table(results.summary))
    for reason in results.refused:
        common.err.print(f"Left out of {reason}")
    common.err.print(f"The report is {out / 'report.html'}")


def _folder(out: Path | None) -> Path:
    if out is None:
        raise InputError("give a folder for the results, as in --out out/compare")
    return out


def _suite(
    controllers: list[str],
    out: Path | None,
    quick: bool,
    scenarios: list[str] | None,
    options: dict[str, Any],
    json: bool,
) -> None:
    from flockopt.bench import Leaderboard, benchmark_suite

    if controllers:
        with common.resumable("flying the suite", f"episodes are in {out}") as advance:
            board = benchmark_suite(
                controllers, _folder(out), quick=quick, scenarios=scenarios, progress=advance, **options
            )
    else:
        board = Leaderboard.load().part(scenarios, quick)
    if json:
        common.print_json(board.summary())
    else:
        for title, table in board.tables().items():
            common.print_table(title, *table)
    for reason in board.refused:
        common.err.print(f"Left out of {reason}")
    if controllers:
        common.err.print(f"The leaderboard is in {out}, beside a folder with each scenario's report.html")
