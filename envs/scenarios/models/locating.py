"""Finding the files that URDF and Gazebo files name. Only the disk is searched."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

_MODEL_PATHS = ("GZ_SIM_RESOURCE_PATH", "IGN_GAZEBO_RESOURCE_PATH", "GAZEBO_MODEL_PATH", "GAZEBO_RESOURCE_PATH")
_PACKAGE_PATHS = ("ROS_PACKAGE_PATH", "AMENT_PREFIX_PATH")
_LEVELS = 6  # of folders above a file that are searched
_FUEL = re.compile(r"https?://([^/]+)/[\d.]+/([^/]+)/models/([^/]+)(?:/[^/]+)?(?:/files/(.*))?/?")


def locate(uri: str, files: list[Path]) -> Path | None:
    """What `uri` names, if it is on this machine. `files` are the one that names it, and those that include that."""
    uri = re.sub(r"^(file://)?\$\(find +([^)]+)\)", r"package://\2", uri.strip().replace("\\", "/"))
    return next(filter(None, map(in_any_case, _candidates(uri, files))), None)


def where_to_put(uri: str) -> str:
    if uri.startswith("package://"):
        return "add the folder that holds the package to ROS_PACKAGE_PATH"
    if uri.startswith(("model://", "http")):
        return "put the model into a folder `models` beside the file or its folder, or on GZ_SIM_RESOURCE_PATH"
    return "put it beside the file that names it"


def in_any_case(path: Path) -> Path | None:
    """The file or folder, even if its name was written on a system that ignores the case of letters."""
    try:
        if path.exists():
            return path
        return next((other for other in path.parent.iterdir() if other.name.lower() == path.name.lower()), None)
    except (OSError, ValueError):
        return None


def _candidates(uri: str, files: list[Path]) -> Iterator[Path]:
    scheme, _, rest = uri.rpartition("://")
    if fuel := _FUEL.fullmatch(unquote(uri)):
        host, owner, name, inside = fuel.groups("")
        for cache in (".gz", ".ignition"):  # where Gazebo keeps what it has downloaded, in a folder for each version
            folder = Path.home() / cache / "fuel" / host / owner.lower() / "models" / name.lower()
            yield from (version / inside for version in sorted(folder.glob("[0-9]*"), reverse=True))
        yield from _in_named_folder(name, inside, files)
    elif scheme in ("model", "package"):
        name, _, inside = unquote(rest).partition("/")
        yield from _in_named_folder(name, inside, files)
    elif scheme in ("", "file"):
        yield files[0].parent / rest
        yield from (folder / rest.lstrip("/") for folder in (*_folders_above(files), *_listed(*_MODEL_PATHS)))


def _in_named_folder(name: str, inside: str, files: list[Path]) -> Iterator[Path]:
    above = _folders_above(files)
    roots = [root for folder in above for root in (folder, folder / "models")]
    roots += [root for folder in _listed(*_MODEL_PATHS, *_PACKAGE_PATHS) for root in (folder, folder / "share")]
    for root in (*roots, Path.home() / ".gazebo" / "models"):
        if folder := in_any_case(root / name):
            yield folder / inside
    if inside:  # a download often renames the model's or the package's own folder
        yield from (folder / inside for folder in above[:3])


def _folders_above(files: list[Path]) -> list[Path]:
    return list(dict.fromkeys(folder for file in files for folder in file.resolve().parents[:_LEVELS]))


def _listed(*variables: str) -> list[Path]:
    return [Path(entry) for name in variables for entry in os.environ.get(name, "").split(os.pathsep) if entry]
