"""Reading the files that a scenario's obstacles name."""

import os
from pathlib import Path
from typing import Any

from flockopt.envs.scenarios.lint import warn
from flockopt.envs.scenarios.models.locating import in_any_case
from flockopt.envs.scenarios.models.packing import pack, packed_file
from flockopt.envs.scenarios.models.reading import read_model
from flockopt.envs.scenarios.schema import plain_key
from flockopt.errors import ScenarioError


def with_models(keys: dict[str, Any], folder: Path) -> dict[str, Any]:
    """`keys` with the `geometry` of each obstacle's `file`, relative to `folder`. Warns of what is left out of it.

    An entry that carries its file's geometry already is left as it is, so a stored scenario needs no file.
    """
    read: dict[str, str] = {}
    return {
        key: [_with_geometry(entry, folder, read) for entry in value]
        if plain_key(key) == "obstacles" and isinstance(value, list | tuple)
        else value
        for key, value in keys.items()
    }


def _with_geometry(entry: Any, folder: Path, read: dict[str, str]) -> Any:
    own = {plain_key(key): value for key, value in entry.items()} if isinstance(entry, dict) else {}
    if not isinstance(own.get("file"), str | os.PathLike):
        return entry
    name = str(own["file"])
    rest = {key: value for key, value in entry.items() if plain_key(key) not in ("file", "geometry")}
    if _is_from(own.get("geometry"), name):
        return {"file": name, **rest, "geometry": own["geometry"]}
    if name not in read:
        if "://" in name:
            raise ScenarioError(f"{name}: nothing is downloaded; give the path of a file on this machine")
        path = folder / os.path.expanduser(name.strip().replace("\\", "/"))  # noqa: PTH111 - never raises
        model, notes = read_model(in_any_case(path) or path)
        for note in notes:
            warn(f"{path}: {note}")
        read[name] = pack(model, name)
    return {"file": name, **rest, "geometry": read[name]}


def _is_from(geometry: Any, name: str) -> bool:
    try:
        return geometry is not None and packed_file(geometry) == name
    except (TypeError, ValueError):
        return True  # the schema complains of it
