"""Finding a scenario by name or path, and overriding its settings.

Internal: `bench` may use the names in `__all__`.
"""

import json
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from flockopt import assets
from flockopt.envs.scenarios import schema
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.envs.scenarios.schema import plain_key
from flockopt.envs.scenarios.text import read_text
from flockopt.envs.scenarios.tracks.waypoints import read_waypoints
from flockopt.errors import ScenarioError, plain_name, unknown

__all__ = ["SETTINGS", "ScenarioLike", "is_setting"]


ScenarioLike = str | os.PathLike[str] | Scenario

_REGISTRY: dict[str, Path | Scenario] = {p.stem: p for p in sorted((assets.ROOT / "scenarios").glob("*.toml"))}
_TABLES: dict[str, Any] = {"drones": schema.Drones, "network": schema.Network, "conditions": schema.Conditions}
SETTINGS = {
    **{key: (key,) for key in Scenario.model_fields if key != "format"},
    **{key: (table, key) for table, model in _TABLES.items() for key in model.model_fields},
    "num_drones": ("drones", "count"),
}


def list_scenarios() -> list[str]:
    """The names of the built-in and registered scenarios."""
    return sorted(_REGISTRY)


def register_scenario(name: str, scenario: ScenarioLike) -> None:
    """Make `scenario` available under `name` in this process."""
    if plain_name(name) in _REGISTRY:
        raise ScenarioError(f"a scenario called {name!r} already exists; choose another name")
    _REGISTRY[plain_name(name)] = load_scenario(scenario)


def is_setting(key: str) -> bool:
    return plain_key(key.partition(".")[0]) in SETTINGS


def load_scenario(scenario: ScenarioLike, /, **overrides: Any) -> Scenario:
    """A scenario from its name, its TOML file, or another scenario.

    An override is named by its key alone (`loss=0.3`), by its dotted path
    (`**{"targets.0.speed": 0.5}`), or is `num_drones`.
    """
    source = scenario if isinstance(scenario, Scenario) else _find(scenario)
    loaded = source if isinstance(source, Scenario) else _read(source)
    if not overrides:
        return loaded
    keys = loaded.to_dict()
    for key, value in sorted(overrides.items(), key=lambda item: item[0] not in ("num_drones", "count")):
        _override(keys, loaded, key, value)
    return Scenario(**_with_files(keys, Path()))


def _find(name: object) -> Path | Scenario:
    if not isinstance(name, str | os.PathLike):
        raise ScenarioError(f"a scenario is a name, a path or a Scenario, not {type(name).__name__}")
    if isinstance(name, str) and plain_name(name) in _REGISTRY:
        return _REGISTRY[plain_name(name)]
    path = Path(name)
    if path.suffix or len(path.parts) > 1 or os.path.isfile(path):  # noqa: PTH113 - never raises
        return path
    raise ScenarioError(f"{unknown('scenario', str(name), _REGISTRY)}; or give the path of a .toml file")


def _read(path: Path) -> Scenario:
    text = read_text(path)
    try:
        keys = json.loads(text) if text.lstrip().startswith("{") else tomllib.loads(_tidy(text))
    except (ValueError, RecursionError) as error:
        raise ScenarioError(f"{path}: is not valid TOML: {error}") from None
    try:
        return Scenario(**_with_files(keys, path.parent))
    except ScenarioError as error:
        raise ScenarioError(f"{path}: {error}") from None


def _tidy(text: str) -> str:
    """Mend what people type that TOML forbids or misreads: spaces in keys, True, and backslashes in file names."""
    text = re.sub(r"(?m)^[ \t]*[A-Za-z]+( +[A-Za-z]+)+(?= *=)", lambda key: "_".join(key[0].split()), text)
    text = re.sub(r"(?mi)^[ \t]*\w+ *= *(true|false)\b", lambda line: line[0].lower(), text)
    return re.sub(r'(?i)waypoints *= *"[^"\n]*"', lambda entry: entry[0].replace("\\", "/"), text)


def _with_files(node: Any, folder: Path, depth: int = 0) -> Any:
    """`node`, with each `waypoints` file name replaced by the rows in that file."""
    if isinstance(node, list) and depth < 3:
        return [_with_files(item, folder, depth + 1) for item in node]
    if not isinstance(node, dict) or depth >= 3:
        return node
    return {
        key: read_waypoints(_locate(folder, value))
        if plain_key(key) == "waypoints" and isinstance(value, str)
        else _with_files(value, folder, depth + 1)
        for key, value in node.items()
    }


def _locate(folder: Path, name: str) -> Path:
    """A file named as on Windows: with backslashes, and in any letter case."""
    path = folder / name.strip().replace("\\", "/")
    try:
        alike = [] if path.exists() else [p for p in path.parent.iterdir() if p.name.lower() == path.name.lower()]
    except (OSError, ValueError):
        alike = []
    return alike[0] if len(alike) == 1 else path


def _override(keys: dict[str, Any], scenario: Scenario, key: str, value: Any) -> None:
    head, *rest = (plain_key(part) for part in key.split("."))
    if head not in SETTINGS:
        raise ScenarioError(unknown("setting", key, SETTINGS))
    *parents, name = list(SETTINGS[head]) + rest
    table: Any = keys
    try:
        for parent in parents:
            table = table[int(parent)] if isinstance(table, list) else table.setdefault(parent, {})
        if parents == ["drones"] and name == "count" and value != scenario.num_drones:
            _forget(table, "start", "formation")
        elif parents == ["drones"] and name == "start":
            _forget(table, "count")
        elif parents == ["network"] and name in ("graph", "edges", "range"):
            _forget(table, "graph", "edges", "range")
        if isinstance(value, Mapping) and not parents and name in (*_TABLES, "course"):
            for inner, item in value.items():
                _override(keys, scenario, f"{name}.{inner}", item)
        else:
            table[int(name) if isinstance(table, list) else name] = value
    except (ValueError, IndexError, TypeError, AttributeError):
        raise ScenarioError(
            f"{key}: the scenario has no such entry; number list entries from 0, as in targets.0.speed"
        ) from None


def _forget(table: dict[str, Any], *keys: str) -> None:
    for key in keys:
        table.pop(key, None)
