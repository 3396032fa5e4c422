"""`flockopt bench`"""

from pathlib import Path
from typing import Annotated

import typer

from flockopt.scripts import _common


def bench(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the results. The same command again resumes.")],
    scenarios: Annotated[list[str] | None, typer.Option(metavar="NAME|FILE ...", help="Or all. Default: open.")] = None,
    controllers: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME ...", help="The first is the baseline of comparisons. Default: all."),
    ] = None,
    seeds: Annotated[int, typer.Option(help="Episodes for each combination.")] = 10,
    first_seed: int = 1000,
    physics: _common.Physics = "pybullet",
    safety: Annotated[
        bool | None, typer.Option(help="Fly only with, or only without, the filter. Default: both.")
    ] = None,
    settings: _common.Settings = None,
    sweep: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B,...", help="Repeat for each value of a setting.")
    ] = None,
    workers: Annotated[int | None, typer.Option(help="Local processes. Default: one a core.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Fly on this Dask cluster.")] = None,
    json: _common.Json = False,
) -> None:
    """Compare controllers on the same seeds, with 95% intervals and a report."""
    from flockopt.bench import _tables, benchmark
    from flockopt.controllers import list_controllers
    from flockopt.envs import list_scenarios

    swept = {}
    for key, text in map(_common.split_pair, sweep or []):
        values = _common.parse_value(f"[{text}]")
        swept[key] = (
            values if isinstance(values, list) else [_common.parse_value(part) for part in _common.names([text])]
        )
    try:
        with _common.progress("benchmarking", 1.0) as advance:
            results = benchmark(
                list_scenarios() if scenarios == ["all"] else _common.names(scenarios or ["open"]),
                list_controllers() if controllers in (None, ["all"]) else _common.names(controllers or []),
                out,
                seeds=seeds,
                first_seed=first_seed,
                physics=physics,
                safety=(True, False) if safety is None else (safety,),
                settings=_common.parse_settings(settings),
                sweep=swept,
                workers=workers,
                scheduler=scheduler,
                progress=advance,
            )
    except KeyboardInterrupt:
        _common.err.print(f"Interrupted. Finished episodes are in {out}; the same command resumes.")
        raise typer.Exit(_common.INTERRUPTED) from None
    if json:
        _common.print_json(results.summary)
    else:
        _common.print_table("Means, with 95% intervals", *_tables.summary_table(results.summary, _tables.HEADLINE))
    for reason in results.refused:
        _common.err.print(f"Left out of {reason}")
    if errors := [row["error"] for row in results.episodes if "error" in row]:
        _common.err.print(f"{len(errors)} episodes raised an error and count as failures. The first: {errors[0]}")
    _common.err.print(f"The report is {out / 'report.html'}")
