"""Reading the paths in one file."""

import csv
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.text import read_text
from flockopt.envs.scenarios.tracks import cleaning, clock, polynomials
from flockopt.envs.scenarios.tracks.choices import Choices
from flockopt.envs.scenarios.tracks.gpx import read_gpx
from flockopt.envs.scenarios.tracks.kitti import read_kitti
from flockopt.envs.scenarios.tracks.log import Log, by_heading, by_position
from flockopt.envs.scenarios.tracks.mocap import read_qualisys, read_trc, read_vicon
from flockopt.envs.scenarios.tracks.origins import Origins
from flockopt.envs.scenarios.tracks.reading import Reading, Request
from flockopt.envs.scenarios.tracks.table import LogTable, split
from flockopt.errors import ScenarioError


class FileKeys(NamedTuple):
    """What stands beside `waypoints`."""

    columns: Any
    id: Any
    may_jump: bool


class RecordedPaths(NamedTuple):
    file: Path
    bodies: dict[str, Array]
    """For each id, rows of [t, x, y, z], or of [t, x, y] when the file has no z. Seconds on the file's own clock."""
    notes: list[str]
    """What was assumed or left out."""

    @property
    def span(self) -> clock.Span:
        tables = self.bodies.values()
        return clock.Span(self.file, min(rows[0, 0] for rows in tables), max(rows[-1, 0] for rows in tables))


def read_recording(file: Path, keys: FileKeys, duration: float, origins: Origins) -> RecordedPaths:
    """The paths in `file`. `duration` is the flight's, and `origins` are those of the scenario's other files."""
    text = read_text(file)
    try:
        with np.errstate(all="ignore"):  # numbers too large to square are refused, with their row
            choices = Choices.parse(keys.columns, ())
            if not (log := _motion_capture(text, choices)):
                table = read_gpx(text) or split(text, keys.columns)
                if polynomials.holds_pieces(table) and not choices.complete and (table.header or keys.columns is None):
                    return RecordedPaths(file, {"": _sampled_pieces(table, keys)}, [])
                log = by_heading(table) if table.header else read_kitti(file, table) or by_position(table)
            choices = Choices.parse(keys.columns, log.table.names)  # a heading may look like a formula
            reading = Reading(log, Request(choices, keys.id, keys.may_jump, duration), origins)
    except (ValueError, csv.Error) as error:
        raise ScenarioError(f"{file}: {error}") from None
    return RecordedPaths(file, {name: samples.table for name, samples in reading.paths.items()}, reading.notes)


def _motion_capture(text: str, choices: Choices) -> Log | None:
    """A file that does not keep to its format is a plain table, for a user who has given its columns."""
    try:
        return read_vicon(text) or read_qualisys(text, choices) or read_trc(text, choices)
    except ValueError:
        if not choices.complete:
            raise
    return None


def _sampled_pieces(table: LogTable, keys: FileKeys) -> Array:
    if keys.columns is not None or keys.id is not None:
        raise ValueError("holds polynomial pieces, which take neither columns nor id; remove the key")
    return cleaning.clean(polynomials.sample(table), keys.may_jump, cleaning.Dropped()).table
