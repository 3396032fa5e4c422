"""`flockopt run`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from flockopt.errors import InputError
from flockopt.files import check_writable
from flockopt.scripts.commands import common

_ROWS = {  # label, factor, unit
    "min_clearance": ("least clearance", 1e3, "mm"),
    "center_error": ("centre error (RMS)", 1e3, "mm"),
    "slot_error": ("slot error (RMS)", 1e3, "mm"),
    "final_error": ("worst error at the end", 1e3, "mm"),
    "settling_time": ("within tolerance from", 1, "s"),
    "coverage": ("targets in range", 100, "%"),
    "control_effort": ("control effort", 1, "m2/s2"),
    "messages_per_second": ("messages", 1, "per drone per s"),
    "floats_per_second": ("floats", 1, "per drone per s"),
    "infeasible_steps": ("steps with no safe command", 1, ""),
    "compute_ms": ("controller compute", 1, "ms per step"),
    "duration": ("flown", 1, "s"),
}


def run(
    scenario: Annotated[str, typer.Option(metavar="NAME|FILE")] = "lab",
    controller: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="A name, file.py:Class or a trained policy. Default: the scenario's."),
    ] = None,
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
            settings=common.parse_settings(settings),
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
    report = {"scenario": scenario, **flight.settings, **flight.metrics(), "interrupted": stopped}
    if json:
        common.print_json(report)
    else:
        _print(report)
    if plot or video:
        common.save_pictures(flight.rollout(), plot, video)
    if outputs:
        common.err.print(f"Wrote {', '.join(str(path) for path in (save, plot, video) if path)}")
    if stopped:
        common.err.print(f"Interrupted after {report['duration']:.1f} s of flight.")
        raise typer.Exit(common.INTERRUPTED)


def _print(report: dict[str, Any]) -> None:
    from flockopt.bench.comparison.tables import number

    rows = [
        ["success", "yes" if report["success"] else f"no ({report['failure']})"],
        ["collisions", str(report["collisions"])],
    ]
    if report["first_contact"]:
        rows.append(["first contact", report["first_contact"]])
    if waiting := report["unreachable"]:
        rows.append(["unreachable places", f"{waiting}: the drones wait at the nearest points that they can reach"])
    if report["path_ratio"] is not None:
        rows.append(["path over the shortest", f"{number(report['path_ratio'])} times"])
    for key, (label, factor, unit) in _ROWS.items():
        rows.append([label, "never" if report[key] is None else f"{number(report[key], factor)} {unit}"])
    title = "{scenario}: {controller} on {physics}, seed {seed}".format(**report)
    title += "" if report["safety"] else ", no filter"
    if report["planner"] != report["safety"]:
        title += ", with the planner" if report["planner"] else ", no planner"
    common.print_table(title, ["metric", "value"], rows)
