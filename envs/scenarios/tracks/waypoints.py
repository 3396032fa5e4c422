"""Reading the paths in one file, and checking any advice on it before it is given."""

import csv
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.text import read_text
from flockopt.envs.scenarios.tracks import cleaning, clock, polynomials
from flockopt.envs.scenarios.tracks.advice import Refusal, Remedy
from flockopt.envs.scenarios.tracks.choices import Choices
from flockopt.envs.scenarios.tracks.gpx import read_gpx
from flockopt.envs.scenarios.tracks.kitti import read_kitti
from flockopt.envs.scenarios.tracks.log import Log, by_heading, by_position
from flockopt.envs.scenarios.tracks.mocap import read_qualisys, read_vicon
from flockopt.envs.scenarios.tracks.origins import Origins
from flockopt.envs.scenarios.tracks.reading import Reading, Request
from flockopt.envs.scenarios.tracks.table import Table, split
from flockopt.errors import ScenarioError

_MOST_REMEDIES = 5  # that one piece of advice combines


class FileKeys(NamedTuple):
    """What stands beside `waypoints`."""

    columns: Any
    id: Any
    may_jump: bool


class Recording(NamedTuple):
    file: Path
    bodies: dict[str, Array]
    """For each id, rows of [t, x, y, z], or of [t, x, y] when the file has no z. Seconds on the file's own clock."""
    notes: list[str]
    """What was assumed or left out."""

    @property
    def span(self) -> clock.Span:
        tables = self.bodies.values()
        return clock.Span(self.file, min(rows[0, 0] for rows in tables), max(rows[-1, 0] for rows in tables))


def read_recording(file: Path, keys: FileKeys, duration: float, origins: Origins) -> Recording:
    """The paths in `file`. `duration` is the flight's, and `origins` are those of the scenario's other files."""
    text = read_text(file)
    try:
        with np.errstate(all="ignore"):  # numbers too large to square are refused, with their row
            if not (log := read_vicon(text) or read_qualisys(text)):
                table = read_gpx(text) or split(text)
                if polynomials.holds_pieces(table) and (table.header or keys.columns is None):
                    return Recording(file, {"": _sampled_pieces(table, keys)}, [])
                log = by_heading(table) if table.header else read_kitti(file, table) or by_position(table)
            request = Request(Choices.parse(keys.columns, log.table.names), keys.id, keys.may_jump, duration)
            reading = _read(log, request, origins)
    except (ValueError, csv.Error) as error:
        raise ScenarioError(f"{file}: {error}") from None
    return Recording(file, {name: samples.table for name, samples in reading.paths.items()}, reading.notes)


def _sampled_pieces(table: Table, keys: FileKeys) -> Array:
    if keys.columns is not None or keys.id is not None:
        raise ValueError("holds polynomial pieces, which take neither columns nor id; remove the key")
    return cleaning.clean(polynomials.sample(table), keys.may_jump, cleaning.Dropped()).table


def _read(log: Log, request: Request, origins: Origins) -> Reading:
    before = origins.copy()
    try:
        return Reading(log, request, origins)
    except Refusal as refusal:
        remedy = _working_remedy(log, request, before, refusal, _MOST_REMEDIES)
        if not remedy:
            ways = [refusal.otherwise]
        elif remedy.condition and refusal.otherwise:
            ways = [remedy.worded(request.choices), f"otherwise {refusal.otherwise}"]
        else:
            ways = [("" if refusal.otherwise or remedy.condition else "or ") + remedy.worded(request.choices)]
        sentences = ["; ".join(filter(None, [str(refusal), *ways])), refusal.detail]
        if log.assumption and not request.choices.given:
            sentences.append(f"(The file {log.assumption}.)")
        raise ValueError(". ".join(filter(None, sentences))) from None


def _working_remedy(log: Log, request: Request, origins: Origins, refusal: Refusal, depth: int) -> Remedy | None:
    """The first remedy with which the file can be read. One that meets another refusal takes in that one's remedy."""
    for remedy in refusal.remedies if depth else ():
        try:
            pasted = Choices.parse(remedy.choices.value(), log.table.names)
            tried = request._replace(choices=pasted, may_jump=request.may_jump or remedy.hold)
            Reading(log, tried, origins.copy())
        except Refusal as again:
            # A jump after a guess at the columns more likely shows that the guess was wrong.
            if (further := _working_remedy(log, tried, origins, again, depth - 1)) and not further.hold:
                return further._replace(condition=" and ".join(filter(None, [remedy.condition, further.condition])))
        except ValueError:
            continue
        else:
            return remedy
    return None
