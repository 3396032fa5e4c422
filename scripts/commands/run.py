"""`flockopt run`"""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flockopt.errors import InputError
from flockopt.files import check_writable
from flockopt.scripts.commands import common, pictures

if TYPE_CHECKING:
    from flockopt.bench.flights.flight import Flight


def run(
    scenario: Annotated[str, typer.Option(metavar="NAME|FILE")] = "lab",
    controller: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="A name, file.py:Class, a policy, or a+b. Default: the scenario's."),
    ] = None,
    task: common.Task = None,
    physics: common.Physics = "pybullet",
    seed: int = 0,
    safety: Annotated[bool, typer.Option(help="Pass commands through the safety filter.")] = True,
    planner: common.Planner = None,
    settings: common.Settings = None,
    gui: Annotated[bool, typer.Option("--gui", help="Watch in the PyBullet GUI, in real time.")] = False,
    video: pictures.Video = None,
    plot: common.Plot = None,
    html: pictures.Html = None,
    size: pictures.Size = None,
    layers: pictures.Layers = None,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE.npz", help="Keep the rollout, to replay or export.")
    ] = None,
    json: common.Json = False,
) -> None:
    """Fly one episode and print its metrics."""
    from flockopt.bench.flights.flight import Flight
    from flockopt.bench.flights.units import flight_rows, flight_title
    from flockopt.scripts.warm_up import second_compiler

    asked = pictures.Pictures.checked(plot=plot, video=video, html=html, size=size, layers=layers, gui=gui)
    outputs = [path for path in (save, *asked.files) if path]
    if len({check_writable(path).resolve() for path in outputs}) < len(outputs):
        raise InputError("--save, --plot, --video and --html each need a file of their own")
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
        )
        try:
            with _watching(flight, asked, gui) as show, common.deferred_interrupt() as interrupted:

                def after_step() -> bool:
                    show()
                    advance(flight.steps / flight.env.max_steps)
                    return interrupted()

                flight.run(after_step)
        finally:  # whatever ended the flight, what was flown is kept
            if save and flight.steps:
                flight.rollout().save(save)
    stopped = interrupted()
    metrics = flight.metrics()
    if json:
        common.print_json({"scenario": scenario, **flight.settings, **metrics, "interrupted": stopped})
    else:
        common.print_table(f"{scenario}: {flight_title(flight.settings)}", ["metric", "value"], flight_rows(metrics))
    if asked.files:
        asked.save(flight.rollout())
    if outputs:
        common.err.print(f"Wrote {', '.join(map(str, outputs))}")
    if stopped:
        common.err.print(f"Interrupted after {metrics['duration']:.1f} s of flight.")
        raise typer.Exit(common.INTERRUPTED)


@contextmanager
def _watching(flight: "Flight", asked: pictures.Pictures, gui: bool) -> Iterator[Callable[[], object]]:
    """Yields what shows the present step. An environment's own GUI knows nothing of the controller's plans."""
    if not gui:
        yield lambda: None
        return
    from flockopt.envs.rendering.viewer import Viewer

    env = flight.env
    with closing(Viewer(gui=True, size=asked.size, layers=asked.layers)) as viewer:
        yield lambda: viewer.show(env.resolved_scenario(), env.state, 1.0, env.contacts, flight.insight())
