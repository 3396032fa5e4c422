"""`flockopt speed`"""

from collections.abc import Callable
from typing import Annotated

import typer

from flockopt.scripts.commands import common


def speed(
    seconds: Annotated[
        float, typer.Option(min=0, max=60, help="Length of each of the seven passes of a measurement.")
    ] = 0.3,
    json: common.Json = False,
    solvers: Annotated[
        bool, typer.Option("--solvers", help="Time the optimization methods instead, beside tvopt where installed.")
    ] = False,
    tasks: Annotated[bool, typer.Option("--tasks", help="Time watch, assign and a user's task instead.")] = False,
    scene: Annotated[
        bool, typer.Option("--scene", help="Time meshes and rays instead, beside Embree if there.")
    ] = False,
    world: Annotated[
        str | None, typer.Option(help="The mesh or Gazebo file that --scene times, which it implies.")
    ] = None,
) -> None:
    """Measure the engines and controllers, beside gym-pybullet-drones and crazyflow where installed."""
    from flockopt.bench.comparison.tables import number
    from flockopt.bench.speed.benchmark import SpeedBenchmark

    if solvers:
        return _solvers(json)
    if tasks or scene or world:
        from flockopt.bench.speed.scene import scene_speeds
        from flockopt.bench.speed.tasks import task_speeds

        return _ratios(task_speeds if tasks else lambda: scene_speeds(world, seconds / 3), json)
    with common.progress("timing", 1.0) as advance:
        report = SpeedBenchmark(seconds).run(advance)
    if json:
        common.print_json(report)
        return
    keys = ("drones", "worlds", "cores", "step_ms", "drone_seconds_per_second", "reset_ms", "memory_mib")
    rows = [[row["engine"], *(number(row.get(key)) for key in keys)] for row in report["throughput"]]
    common.print_table(
        "Whole steps", ["engine", *keys[:3], "step (ms)", "drone-s per s", "reset (ms)", "memory (MiB)"], rows
    )
    rows = [[row["controller"], number(row["step_ms"])] for row in report["controllers"]]
    common.print_table("Five drones, with the planner and the filter", ["controller", "step (ms)"], rows)
    common.print_table("Ratios", ["", "times"], [[name, number(ratio)] for name, ratio in report["ratios"].items()])
    resets = max(row.get("resets_per_step", 0) for row in report["throughput"])
    common.out.print(f"The busy batch is forest under random actions, with {resets:.1f} resets a step.")
    common.out.print(f"From starting Python to the first step: {report['first_step_seconds']:.2f} s")
    for reason in report["absent"].values():
        common.err.print(reason)


def _ratios(measure: Callable[[], dict[str, float]], json: bool) -> None:
    from flockopt.bench.comparison.tables import number

    with common.progress("timing", None):
        ratios = measure()
    if json:
        common.print_json(ratios)
    else:
        common.print_table("Ratios", ["", "times"], [[name, number(ratio)] for name, ratio in ratios.items()])


def _solvers(json: bool) -> None:
    from flockopt.bench.comparison.tables import number
    from flockopt.bench.speed.solvers import solver_speeds

    with common.progress("timing", None):
        found = solver_speeds()
    if json:
        common.print_json(found)
        return
    rows = [
        [
            row["method"],
            *(number(row.get(key)) for key in ("agents", "dim", "flockopt_us", "tvopt_us", "ratio")),
            *(f"{row[key]:.1e}" if key in row else "-" for key in ("flockopt_error", "tvopt_error")),
        ]
        for row in found
    ]
    header = ["method", "agents", "dim", "flockopt (us)", "tvopt (us)", "times", "flockopt's error", "tvopt's error"]
    common.print_table("One iteration", header, rows)
