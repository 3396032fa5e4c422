"""Finding a scenario by name or path, and overriding its settings.

Internal: `bench` and `live` may use the names in `__all__`.
"""

import json
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from flockopt import assets
from flockopt.envs.contract.registry import find_task
from flockopt.envs.scenarios import schema
from flockopt.envs.scenarios.lint import warn_of_doubts
from flockopt.envs.scenarios.map_formats import refuse_map, refuse_model
from flockopt.envs.scenarios.model_files import with_models
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.envs.scenarios.schema import plain_key
from flockopt.envs.scenarios.text import read_text
from flockopt.envs.scenarios.tracks.files import with_files
from flockopt.errors import ScenarioError, plain_name, unknown

__all__ = ["SETTINGS", "ScenarioLike", "as_first_released", "is_setting"]


ScenarioLike = str | os.PathLike[str] | Scenario

_REGISTRY: dict[str, Path | Scenario] = {p.stem: p for p in sorted((assets.ROOT / "scenarios").glob("*.toml"))}
_OF_SUITES = {f"{p.parent.name}/{p.stem}": p for p in (assets.ROOT / "scenarios").glob("suite-*/*.toml")}
_TABLES: dict[str, Any] = {"drones": schema.Drones, "network": schema.NetworkKeys, "conditions": schema.Conditions}
_MERGED = (*_TABLES, "camera", "course", "task_settings")  # an override keeps the keys that it leaves out
SETTINGS = {
    **{key: (key,) for key in Scenario.model_fields if key != "format"},
    **{key: (table, key) for table, model in _TABLES.items() for key in model.model_fields},
    "num_drones": ("drones", "count"),
}


def list_scenarios() -> list[str]:
    """The names of the built-in and registered scenarios."""
    return sorted(_REGISTRY)


def register_scenario(name: str, scenario: ScenarioLike) -> None:
    """Make `scenario` (a name, a path or a `Scenario`) available under `name` in this process."""
    if plain_name(name) in _REGISTRY:
        raise ScenarioError(f"a scenario called {name!r} already exists; choose another name")
    _REGISTRY[plain_name(name)] = load_scenario(scenario)


def is_setting(key: str) -> bool:
    return plain_key(key.partition(".")[0]) in SETTINGS


def load_scenario(scenario: ScenarioLike, /, **overrides: Any) -> Scenario:
    """A scenario from its name, its TOML file, or another scenario.

    An override is named by its key alone (`loss=0.3`), by its dotted path
    (`**{"targets.0.speed": 0.5}`), or is `num_drones`. `task` may be your own `Task`,
    whose settings are named alone or as `task.<name>`. Warns, once, of whatever in the scenario
    will be ignored or reinterpreted.
    """
    source = scenario if isinstance(scenario, Scenario) else _find(scenario)
    if isinstance(source, Scenario):
        loaded = _overridden(source, overrides)
        if loaded is not source:
            warn_of_doubts(loaded, known=source)
        return loaded
    # What bears on how the files of waypoints are read must be in place before they are.
    early = {key: value for key, value in overrides.items() if _bears_on_files(key)}
    loaded = _overridden(
        _read(source, early, overrides.get("task")), {key: overrides[key] for key in overrides if key not in early}
    )
    warn_of_doubts(loaded)
    return loaded


def as_first_released(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Scenario keys that 0.1.0 stored, with what it assumed written out: level flight and unbounded splines."""

    def splined(entry: dict[str, Any]) -> dict[str, Any]:
        return {"interpolation": "spline", **entry} if len(entry.get("waypoints", ())) > 1 else entry

    paths = {key: [splined(entry) for entry in keys[key]] for key in ("targets", "obstacles") if key in keys}
    guides = {key: splined(keys[key]) for key in schema.GUIDES if key in keys}
    return {**keys, **paths, **guides, "drones": {"planar": True, **keys.get("drones", {})}}


def _bears_on_files(key: str) -> bool:
    parts = [plain_key(part) for part in key.split(".")]
    return parts == ["duration"] or bool({"columns", "id", "scale"} & set(parts[1:]))


def _overridden(scenario: Scenario, overrides: dict[str, Any]) -> Scenario:
    if not overrides:
        return scenario
    keys = scenario.to_dict() | {"task": scenario.task}
    for key, value in sorted(overrides.items(), key=lambda item: item[0] not in ("task", "num_drones", "count")):
        _override(keys, scenario.num_drones, key, value)
    return Scenario._checked(with_files(with_models(keys, Path()), Path()))


def _find(name: object) -> Path | Scenario:
    if not isinstance(name, str | os.PathLike):
        raise ScenarioError(f"a scenario is a name, a path or a Scenario, not {type(name).__name__}")
    if isinstance(name, str) and (found := (_REGISTRY | _OF_SUITES).get(plain_name(name))):
        return found
    path = Path(name)
    if path.suffix or len(path.parts) > 1 or os.path.isfile(path):  # noqa: PTH113 - never raises
        return path
    raise ScenarioError(f"{unknown('scenario', str(name), _REGISTRY)}; or give the path of a .toml file")


def _read(path: Path, overrides: dict[str, Any], task: Any = None) -> Scenario:
    refuse_model(path)
    try:
        text = read_text(path)
    except ScenarioError:
        if os.path.isfile(path):  # noqa: PTH113 - never raises
            refuse_map(path)
        raise
    try:
        keys = json.loads(text) if text.lstrip().startswith("{") else tomllib.loads(_tidy(text))
    except (ValueError, RecursionError) as error:
        refuse_map(path, text)
        advice = "" if text.isascii() else "; if that line looks right, save the file as UTF-8"
        raise ScenarioError(f"{path}: is not valid TOML: {error}{advice}") from None
    if "task" not in map(plain_key, keys):
        refuse_map(path, text)
    if task is not None and (given := find_task(task)) == keys.get("task"):
        keys["task"] = given  # a file may name the user's task that comes with it
    keys = _with_plain_keys(keys) if overrides else keys
    for key, value in overrides.items():
        _override(keys, None, key, value)
    try:
        return Scenario._checked(with_files(with_models(keys, path.parent), path.parent))
    except ScenarioError as error:
        raise ScenarioError(f"{path}: {error}") from None


def _with_plain_keys(node: Any, depth: int = 3) -> Any:
    if depth and isinstance(node, list):
        return [_with_plain_keys(item, depth - 1) for item in node]
    if depth and isinstance(node, dict) and len(set(map(plain_key, node))) == len(node):
        return {plain_key(key): _with_plain_keys(value, depth - 1) for key, value in node.items()}
    return node


def _tidy(text: str) -> str:
    """Mend what people type that TOML forbids or misreads: spaces in keys, True, and backslashes in file names."""
    text = re.sub(r"(?m)^[ \t]*[A-Za-z]+( +[A-Za-z]+)+(?= *=)", lambda key: "_".join(key[0].split()), text)
    text = re.sub(r"(?mi)^[ \t]*\w+ *= *(true|false)\b", lambda line: line[0].lower(), text)
    return re.sub(r'(?i)(waypoints|file) *= *"[^"\n]*"', lambda entry: entry[0].replace("\\", "/"), text)


def _replace_task(keys: dict[str, Any], task: Any) -> None:
    """The old task's settings go with it, and so does its controller unless the kind of problem stays."""
    try:
        new = find_task(task)
        old = keys["task"]
    except ScenarioError as error:
        raise ScenarioError(f"task: {error}") from None
    if new != old:
        _forget(keys, "task_settings", *(["controller"] if new.problem != old.problem else []))
    keys["task"] = new


def _set_for_task(keys: dict[str, Any], key: str, value: Any) -> None:
    name = key.removeprefix("task.")
    own = keys["task"].prototype.setting_types()
    if name == key and plain_key(name) not in map(plain_key, own):
        raise ScenarioError(unknown("setting", key, {*SETTINGS, *own}))
    kept = {old: item for old, item in keys.get("task_settings", {}).items() if plain_key(old) != plain_key(name)}
    keys["task_settings"] = kept | {name: value}


def _override(keys: dict[str, Any], num_drones: int | None, key: str, value: Any) -> None:
    head, *rest = (plain_key(part) for part in key.split("."))
    if head == "task" and not rest:
        return _replace_task(keys, value)
    if head == "task" or head not in SETTINGS:
        return _set_for_task(keys, key, value)
    *parents, name = list(SETTINGS[head]) + rest
    table: Any = keys
    if head == "camera" and (rest or value is not None):
        _add_camera(keys)
    try:
        for parent in parents:
            table = table[int(parent)] if isinstance(table, list) else table.setdefault(parent, {})
        if parents == ["drones"] and name == "count" and value != num_drones:
            _forget(table, "start", "formation")
        elif parents == ["drones"] and name == "start":
            _forget(table, "count")
        elif parents == ["network"] and name in ("graph", "edges", "range"):
            _forget(table, "graph", "edges", "range")
        if isinstance(value, Mapping) and not parents and name in _MERGED:
            for inner, item in value.items():
                _override(keys, num_drones, f"{name}.{inner}", item)
        else:
            table[int(name) if isinstance(table, list) else name] = value
    except (ValueError, IndexError, TypeError, AttributeError):
        raise ScenarioError(
            f"{key}: the scenario has no such entry; number list entries from 0, as in targets.0.speed"
        ) from None


def _add_camera(keys: dict[str, Any]) -> None:
    """In `watch`, its range takes the place of the drones' own."""
    if "camera" not in keys and keys.get("task") == "watch":
        _forget(keys.get("drones", {}), "target_range")
    keys.setdefault("camera", {})


def _forget(table: dict[str, Any], *keys: str) -> None:
    for key in keys:
        table.pop(key, None)
