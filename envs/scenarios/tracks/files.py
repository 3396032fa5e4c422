"""Replacing the file names under a scenario's `waypoints` keys by the rows in those files."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from flockopt.envs.scenarios.lint import warn
from flockopt.envs.scenarios.schema import GUIDES, Settings, plain_key
from flockopt.envs.scenarios.tracks import clock
from flockopt.envs.scenarios.tracks.waypoints import Recording, read_recording
from flockopt.errors import ScenarioError, plain_name

_LISTS, _TABLES = ("targets", "obstacles"), GUIDES
FILE_KEYS = ("waypoints", "columns", "id")


def with_files(keys: dict[str, Any], folder: Path) -> dict[str, Any]:
    """`keys` with every file read, relative to `folder`. An entry whose file has several ids becomes several.

    Warns of whatever was assumed about a file or left out of it.
    """
    duration = _duration(keys)
    sections = {
        key: value for key, value in keys.items() if plain_key(key) in _LISTS and isinstance(value, list | tuple)
    }
    sections |= {key: [value] for key, value in keys.items() if plain_key(key) in _TABLES}
    read = {
        (key, k): recording
        for key, entries in sections.items()
        for k, entry in enumerate(entries)
        if (recording := _read(entry, folder, duration))
    }
    if not read:
        return keys
    spans = {entry: recording.span for entry, recording in read.items()}
    origins = clock.origins(spans.values(), duration)
    notes, keys = dict[str, None](), dict(keys)
    for key, entries in sections.items():
        filled = []
        for k, entry in enumerate(entries):
            if not (recording := read.get((key, k))):
                filled.append(entry)
                continue
            origin, rest = (
                origins[recording.file],
                {name: v for name, v in entry.items() if plain_key(name) not in FILE_KEYS},
            )
            for rows in recording.bodies.values():
                filled.append(rest | {"waypoints": np.column_stack([rows[:, 0] - origin, rows[:, 1:]]).tolist()})
            if len(recording.bodies) > 1 and plain_key(key) in _TABLES:
                example = next(iter(recording.bodies))
                raise ScenarioError(f"{key}: {recording.file} holds several paths; choose one, as in id = {example!r}")
            if origin:
                late = ", after the flight ends" if origin >= duration else ""
                recording.notes.append(f"starts at {origin:.15g} s{late}, so time is counted from there")
            elif clock.SHORT_WAIT <= (first := spans[key, k].first) < duration < spans[key, k].last:
                recording.notes.append(f"starts at {first:g} s, and stands still until then; it outlasts the flight")
            notes |= dict.fromkeys(f"{recording.file}: {note}" for note in recording.notes)
        keys[key] = filled if plain_key(key) in _LISTS else filled[0]
    for note in notes:
        warn(note)
    return keys


def _duration(keys: dict[str, Any]) -> float:
    given: Any = next((value for key, value in keys.items() if plain_key(key) == "duration"), None)
    try:
        return float(given)
    except (TypeError, ValueError, OverflowError):  # the schema complains of a wrong one
        return Settings.model_fields["duration"].default


def _read(entry: Any, folder: Path, duration: float) -> Recording | None:
    own = {plain_key(key): value for key, value in entry.items()} if isinstance(entry, dict) else {}
    if not isinstance(name := own.get("waypoints"), str | os.PathLike):
        return None
    may_jump = plain_name(own.get("interpolation", "")) == "hold"
    return read_recording(_locate(folder, str(name)), own.get("columns"), own.get("id"), may_jump, duration)


def _locate(folder: Path, name: str) -> Path:
    """A file named as on Windows: with backslashes, and in any letter case."""
    path = folder / name.strip().replace("\\", "/")
    try:
        alike = [] if path.exists() else [p for p in path.parent.iterdir() if p.name.lower() == path.name.lower()]
    except (OSError, ValueError):
        alike = []
    return alike[0] if len(alike) == 1 else path
