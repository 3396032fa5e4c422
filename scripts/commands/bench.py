"""`flockopt bench`"""

from pathlib import Path
from typing import Annotated

import typer

from flockopt.scripts.commands import common


def bench(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the results. The same command again resumes.")],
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

    try:
        with common.progress("benchmarking", 1.0) as advance:
            results = benchmark(
                list_scenarios() if scenarios == ["all"] else common.names(scenarios or ["open"]),
                list_controllers() if controllers in (None, ["all"]) else common.names(controllers or []),
                out,
                seeds=seeds,
                first_seed=first_seed,
                physics=physics,
                safety=(True, False) if safety is None else (safety,),
                settings=common.parse_settings(settings, task),
                sweep=common.parse_lists(sweep),
                workers=workers,
                scheduler=scheduler,
                progress=advance,
                planner=planner,
                gains=gains,
            )
    except KeyboardInterrupt:
        common.err.print(f"Interrupted. Finished episodes are in {out}; the same command resumes.")
        raise typer.Exit(common.INTERRUPTED) from None
    if json:
        common.print_json(results.summary)
    else:
        common.print_table("Means, with 95% intervals", *tables.headline_table(results.summary))
    for reason in results.refused:
        common.err.print(f"Left out of {reason}")
    common.err.print(f"The report is {out / 'report.html'}")
