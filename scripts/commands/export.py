"""`flockopt export`"""

from pathlib import Path
from typing import Annotated

import typer

from flockopt.errors import InputError
from flockopt.scripts.commands import common


def export(
    file: common.RolloutFile,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="A row for each drone and step.")] = None,
    crazyswarm: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A polynomial trajectory for each drone.")
    ] = None,
    start: Annotated[float, typer.Option(help="Where the trajectories begin, in seconds.")] = 0.0,
    end: Annotated[float | None, typer.Option(help="Where they end.")] = None,
) -> None:
    """Write a saved rollout as CSV and as Crazyswarm trajectories. With neither option, both go beside FILE."""
    from flockopt.bench import Rollout, export_crazyswarm, export_csv

    rollout = Rollout.load(file)
    if not (csv or crazyswarm):
        csv = file.with_suffix(".csv")
        crazyswarm = file.with_name(f"{file.stem}-crazyswarm")
    if csv:
        if csv.resolve() == file.resolve():
            raise InputError(f"the CSV would overwrite the rollout {file}; give --csv another name")
        export_csv(rollout, csv)
        common.out.print(f"Wrote {csv}", soft_wrap=True)
    if crazyswarm:
        name = rollout.scenario.drones.airframe
        airframe = f"the airframe {name!r}" if isinstance(name, str) else "the scenario's own airframe"
        fit = export_crazyswarm(rollout, crazyswarm, start, end)
        common.out.print(
            f"Wrote {crazyswarm}: up to {fit['pieces']} pieces a drone, "
            f"within {100 * fit['deviation']:.1f} cm of the flight, "
            f"least clearance {100 * fit['clearance']:.1f} cm.\n"
            f"They need up to {fit['speed']:.2f} m/s, {fit['tilt']:.0f} degrees of tilt and {fit['thrust']:.2f} times "
            f"the weight in thrust, checked against {airframe}.\n"
            "Positions are absolute: start them with relative=False.",
            soft_wrap=True,
        )
