"""`flockopt convert`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from flockopt.errors import InputError
from flockopt.scripts.commands import common


def convert(
    map_file: Annotated[
        Path,
        typer.Argument(
            metavar="MAP",
            help="A mesh, point cloud, URDF or Gazebo world; MovingAI .map; ROS, db-CBS or libMultiRobotPlanning "
            ".yaml; RotorPy .json; LSC-DR .csv.",
        ),
    ],
    agents_file: Annotated[
        Path | None, typer.Argument(metavar="[AGENTS]", help="MovingAI .scen, or an LSC-DR mission .json.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.toml", help="The scenario to write; by default MAP's name, here.")
    ] = None,
    drones: Annotated[
        int | None, typer.Option(metavar="N", help="Take the first N agents, or draw N where none are listed.")
    ] = None,
    cell: Annotated[
        float | None, typer.Option(metavar="METRES", help="The side of a grid cell: 0.5, or a ROS map's pixel.")
    ] = None,
    radius: Annotated[float | None, typer.Option(metavar="METRES", help="The drones' radius.")] = None,
    seed: Annotated[int, typer.Option(help="Draws the starts and goals where none are listed.")] = 0,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A scenario setting (known_map=true).")
    ] = None,
    region: Annotated[
        str | None, typer.Option(metavar="XMIN,YMIN,XMAX,YMAX", help="Convert only this part, in metres.")
    ] = None,
    scale: Annotated[
        float | None, typer.Option(metavar="FACTOR", help="Resizes a mesh, a point cloud or a world: 0.001 for mm.")
    ] = None,
) -> None:
    """Write another tool's map, with its starts and goals, as a scenario file."""
    from flockopt.envs.scenarios.maps.convert import convert_map, to_toml
    from flockopt.files import write_text

    if out is None:
        out = Path(f"{map_file.stem}.toml")
        if out.exists():
            raise InputError(f"{out} exists; to replace it, give it as --out")
    if out.resolve() in {file.resolve() for file in (map_file, agents_file) if file}:
        raise InputError(f"the scenario would overwrite the map {out}; give --out another name")
    if out.suffix.lower() != ".toml":
        raise InputError(f"cannot write {out}: a scenario file's name ends in .toml")
    options: dict[str, Any] = {"drones": drones, "cell": cell, "seed": seed, "region": region}
    options |= {key: value for key, value in (("radius", radius), ("scale", scale)) if value is not None}
    scenario = convert_map(map_file, agents_file, **options | common.parse_settings(settings))
    write_text(out, to_toml(scenario, out.parent))
    low, high = scenario.conditions.geofence or ((0, 0), (0, 0))
    held = map_file.name if any(own.file for own in scenario.obstacles) else f"{len(scenario.obstacles)} boxes"
    common.out.print(
        f"Wrote {out}: {scenario.num_drones} drones and {held} in a room of "
        f"{high[0] - low[0]:.4g} x {high[1] - low[1]:.4g} m, with {scenario.duration:g} s to fly.\n"
        f"Fly it with: flockopt run --scenario {out}",
        soft_wrap=True,
    )
