"""`flockopt run`"""

from pathlib import Path
from typing import Annotated

import typer

from flockopt.errors import InputError
from flockopt.files import check_writable
from flockopt.scripts.commands import common


def run(
    scenario: Annotated[str, typer.Option(metavar="NAME|FILE")] = "lab",
    controller: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="A name, file.py:Class or a trained policy. Default: the scenario's."),
    ] = None,
    task: common.Task = None,
    physics: common.Physics = "pybullet",
    seed: int = 0,
    safety: Annotated[bool, typer.Option(help="Pass commands through the safety filter.")] = True,
    planner: common.Planner = None,
    settings: common.Settings = None,
    gui: Annotated[bool, typer.Option("--gui", help="Watch in the PyBullet GUI, in real time.")] = False,
    video: common.Video = None,
    plot: common.Plot = None,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE.npz", help="Keep the rollout, to replay or export.")
    ] = None,
    json: common.Json = False,
) -> None:
    """Fly one episode and print its metrics."""
    from flockopt.bench.flights.flight import Flight
    from flockopt.bench.flights.units import flight_rows, flight_title
    from flockopt.scripts.warm_up import second_compiler

    common.check_pictures(plot, video)
    outputs = [check_writable(path).resolve() for path in (save, plot, video) if path]
    if len(set(outputs)) < len(outputs):
        raise InputError("--save, --plot and --video each need a file of their own")
    with common.progress("flying", 1.0) as advance, second_compiler(physics):
        flight = Flight(
            scenario,
            controller,
            seed=seed,
            physics=physics,
            safety=safety,
            planner=planner,
            settings=common.parse_settings(settings, task),
            record=bool(outputs),
            render_mode="human" if gui else None,
        )
        try:
            with common.deferred_interrupt() as interrupted:
                flight.run(lambda: advance(flight.steps / flight.env.max_steps) or interrupted())
        finally:  # whatever ended the flight, what was flown is kept
            if save and flight.steps:
                flight.rollout().save(save)
    stopped = interrupted()
    metrics = flight.metrics()
    if json:
        common.print_json({"scenario": scenario, **flight.settings, **metrics, "interrupted": stopped})
    else:
        common.print_table(f"{scenario}: {flight_title(flight.settings)}", ["metric", "value"], flight_rows(metrics))
    if plot or video:
        common.save_pictures(flight.rollout(), plot, video)
    if outputs:
        common.err.print(f"Wrote {', '.join(str(path) for path in (save, plot, video) if path)}")
    if stopped:
        common.err.print(f"Interrupted after {metrics['duration']:.1f} s of flight.")
        raise typer.Exit(common.INTERRUPTED)
