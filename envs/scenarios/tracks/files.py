"""Replacing the file names under a scenario's `waypoints` keys by the rows in those files."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from flockopt.envs.scenarios.lint import warn
from flockopt.envs.scenarios.schema import GUIDES, Settings, plain_key
from flockopt.envs.scenarios.tracks import clock
from flockopt.envs.scenarios.tracks.origins import Origins
from flockopt.envs.scenarios.tracks.starts import with_starts
from flockopt.envs.scenarios.tracks.waypoints import FileKeys, RecordedPaths, read_recording
from flockopt.errors import ScenarioError, plain_name

FILE_KEYS = ("waypoints", "columns", "id")
_LISTS = ("targets", "obstacles")


def with_files(keys: dict[str, Any], folder: Path) -> dict[str, Any]:
    """`keys` with every file read, relative to `folder`. An entry whose file has several ids becomes several.

    Warns of whatever was assumed about a file or left out of it. Starts on the targets' paths are written out.
    """
    duration = _duration(keys)
    sections = {
        key: value for key, value in keys.items() if plain_key(key) in _LISTS and isinstance(value, list | tuple)
    }
    sections |= {key: [value] for key, value in keys.items() if plain_key(key) in GUIDES}
    origins = Origins()
    read = {
        (key, k): recording
        for key, entries in sections.items()
        for k, entry in enumerate(entries)
        if (recording := _read(entry, folder, duration, origins))
    }
    if not read:
        return with_starts(keys)
    zeros = clock.zero_times((recording.span for recording in read.values()), duration)
    keys = dict(keys)
    for key, entries in sections.items():
        filled: list[dict[str, Any]] = []
        for k, entry in enumerate(entries):
            recording = read.get((key, k))
            filled += _entries(key, entry, recording, zeros[recording.file]) if recording else [entry]
        keys[key] = filled if plain_key(key) in _LISTS else filled[0]
    notes = (
        f"{recording.file}: {note}"
        for recording in read.values()
        for note in recording.notes + _clock_notes(recording.span, zeros[recording.file], duration)
    )
    for note in dict.fromkeys(notes):
        warn(note)
    return with_starts(keys)


def _entries(key: str, entry: dict[str, Any], recording: RecordedPaths, zero: float) -> list[dict[str, Any]]:
    """An entry for each body of the recording, with times counted from `zero`."""
    if len(recording.bodies) > 1 and plain_key(key) in GUIDES:
        example = json.dumps(next(iter(recording.bodies)), ensure_ascii=False)
        raise ScenarioError(f"{key}: {recording.file} holds several paths; choose one, as in `id = {example}`")
    rest = {name: value for name, value in entry.items() if plain_key(name) not in FILE_KEYS}
    return [
        rest | {"waypoints": np.column_stack([rows[:, 0] - zero, rows[:, 1:]]).tolist()}
        for rows in recording.bodies.values()
    ]


def _clock_notes(span: clock.Span, zero: float, duration: float) -> list[str]:
    if zero:
        late = ", after the flight ends" if zero >= duration else ""
        return [f"starts at {zero:.15g} s{late}, so time is counted from there"]
    if clock.SHORT_WAIT <= span.first < duration < span.last:
        return [f"starts at {span.first:g} s, and stands still until then; it outlasts the flight"]
    return []


def _duration(keys: dict[str, Any]) -> float:
    given: Any = next((value for key, value in keys.items() if plain_key(key) == "duration"), None)
    try:
        return float(given)
    except (TypeError, ValueError, OverflowError):  # the schema complains of a wrong one
        return Settings.model_fields["duration"].default


def _read(entry: Any, folder: Path, duration: float, origins: Origins) -> RecordedPaths | None:
    own = {plain_key(key): value for key, value in entry.items()} if isinstance(entry, dict) else {}
    if not isinstance(name := own.get("waypoints"), str | os.PathLike):
        return None
    keys = FileKeys(own.get("columns"), own.get("id"), may_jump=plain_name(own.get("interpolation", "")) == "hold")
    return read_recording(_locate(folder, str(name)), keys, duration, origins)


def _locate(folder: Path, name: str) -> Path:
    """A file named as on Windows: with backslashes, and in any letter case."""
    path = folder / name.strip().replace("\\", "/")
    try:
        alike = [] if path.exists() else [p for p in path.parent.iterdir() if p.name.lower() == path.name.lower()]
    except (OSError, ValueError):
        alike = []
    return alike[0] if len(alike) == 1 else path
