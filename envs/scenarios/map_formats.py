"""Telling which tool a file comes from. It imports no reader's library, so loading a scenario stays quick."""

import re
from pathlib import Path

from flockopt.envs.scenarios.models.reading import is_model
from flockopt.errors import ScenarioError

IMAGES = (".pgm", ".png", ".bmp")
FORMATS = {
    "movingai": "a MovingAI map",
    "scen": "a MovingAI list of agents",
    "ros": "a ROS occupancy map",
    "image": "the image of a ROS occupancy map",
    "grid": "a libMultiRobotPlanning instance",
    "dbcbs": "a db-CBS instance",
    "rotorpy": "a RotorPy world",
    "world": "an LSC-DR world",
    "mission": "an LSC-DR mission",
}
_BY_SUFFIX = {".map": "movingai", ".scen": "scen"} | dict.fromkeys(IMAGES, "image")
_NUMBER = r" *[-+.\d][-+.\deE]* *"
_BY_CONTENT = {
    "movingai": r"\A\s*type +octile\b",
    "scen": r"\A\s*version +[\d.]+\s*\n",
    "ros": r"^(image|resolution|occupied_thresh) *:",
    "grid": r"^map *:(?s:.*)\bdimensions *:",
    "dbcbs": r"^environment *:",
    "mission": r'\A\s*\{(?s:.*)"(quadrotors|agents)"\s*:',
    "rotorpy": r'\A\s*\{(?s:.*)"(blocks|extents)"\s*:',
    "world": rf"\A\s*({_NUMBER},){{5}}{_NUMBER},? *$",
}


def format_of(path: Path, text: str = "") -> str | None:
    """A key of `FORMATS`, from the file's content or else its suffix."""
    found = (name for name, pattern in _BY_CONTENT.items() if re.search(pattern, text, re.MULTILINE))
    return next(found, _BY_SUFFIX.get(path.suffix.lower()))


def refuse_model(path: Path) -> None:
    if is_model(path):
        raise ScenarioError(
            f"{path}: is a world or a model, not a scenario. Make one of it with "
            f"`flockopt convert {path} --out {path.stem}.toml`"
        )


def refuse_map(path: Path, text: str = "") -> None:
    """If `path`, which failed to load as a scenario, is another tool's map, say how to convert it."""
    if kind := format_of(path, text):
        files = {
            "scen": f"MAP.map {path}",
            "mission": f"WORLD.csv {path}",
            "movingai": f"{path} [AGENTS.scen]",
            "world": f"{path} [MISSION.json]",
            "image": str(path.with_suffix(".yaml")),
        }.get(kind, str(path))
        raise ScenarioError(
            f"{path}: is {FORMATS[kind]}, not a scenario. Make one of it with "
            f"`flockopt convert {files} --out {path.stem}.toml`"
        ) from None
