"""Reading the paths in one file."""

import csv
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.text import read_text
from flockopt.envs.scenarios.tracks import cleaning, clock, polynomials
from flockopt.envs.scenarios.tracks.cleaning import Dropped, Samples
from flockopt.envs.scenarios.tracks.columns import Column, choose, nanoseconds
from flockopt.envs.scenarios.tracks.table import Table, is_number, split
from flockopt.errors import ScenarioError

_LONG_GAP = 1.0  # s; and at least twenty times the usual step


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


def read_recording(file: Path, columns: Any, body: Any, may_jump: bool, duration: float) -> Recording:
    """The paths in `file`, or only that of the id `body`. `duration` is the flight's."""
    text, notes = read_text(file), list[str]()
    try:
        table = split(text)
        with np.errstate(all="ignore"):  # numbers too large to square are refused, with their row
            if polynomials.holds_pieces(table) and (table.header or columns is None):
                if columns is not None or body is not None:
                    raise ValueError("holds polynomial pieces, which take neither columns nor id; remove the key")
                bodies = {"": cleaning.clean(polynomials.sample(table), may_jump, Dropped())}
            else:
                bodies = _read_log(table, choose(table, columns, notes), body, may_jump, duration, notes)
    except (ValueError, csv.Error) as error:
        raise ScenarioError(f"{file}: {error}" + "".join(f". (The file {note}.)" for note in notes[:1])) from None
    return Recording(file, {name: samples.table for name, samples in bodies.items()}, notes)


def _read_log(
    table: Table, columns: dict[str, Column], body: Any, may_jump: bool, duration: float, notes: list[str]
) -> dict[str, Samples]:
    time, axes, dropped = columns["t"], [axis for axis in "xyz" if axis in columns], Dropped()
    values = [time.values(table, "t") + nanoseconds(table, time)]
    values += [columns[axis].values(table, axis) * (columns[axis].factor or 1.0) for axis in axes]
    table.check_marks([columns[quantity].at for quantity in ("t", *axes)])
    rows = Samples(np.array([row.line for row in table.rows]), np.column_stack(values))
    rows.table[:, 0] *= np.sign(time.factor or 1.0)
    bodies = {}
    for name, own in _bodies(table, columns, rows, body, notes).items():
        own = dropped.drop(own, np.isnan(own.table.sum(axis=1)), "empty cells, taken for lost tracking")
        if len(own.lines):
            bodies[name] = own
    if not bodies:
        raise ValueError(
            f"no row has a number for each of t, {', '.join(axes)}; pick others with `columns`. {table.listing()}"
        )
    try:
        for samples in bodies.values():
            cleaning.check_order(samples)
    except cleaning.SeveralPathsError as error:
        problem, advice = error.args
        likelier = "" if "id" in columns else _advice_on_ids(table, columns, rows)
        raise ValueError(f"{problem}; {likelier or advice}") from None
    tick = abs(time.factor) if time.factor else _tick(list(bodies.values()), duration, notes)
    for name, samples in bodies.items():
        samples.table[:, 0] /= float(f"{1 / tick:.15g}")  # dividing keeps whole seconds whole
        bodies[name] = cleaning.clean(samples, may_jump, dropped)
    notes += dropped.notes() + _gaps(list(bodies.values()))
    return bodies


def _bodies(table: Table, columns: dict[str, Column], rows: Samples, body: Any, notes: list[str]) -> dict[str, Samples]:
    """The rows of each id, in the order in which the ids first appear."""
    if "id" not in columns:
        if body is not None:
            raise ValueError(f"has no column of ids; name one, as in `columns = {{ id = 1 }}`. {table.listing()}")
        return {"": rows}
    ids, members = [_plain_id(cell) for cell in table.cells(columns["id"].at)], dict[str, list[int]]()
    for k, name in enumerate(ids):
        if name in ("total", "sum", "average"):
            raise ValueError(f"row {rows.lines[k]}: is a spreadsheet's {name}, not a waypoint; remove the row")
        members.setdefault(name, []).append(k)
    if body is not None:
        if (name := _plain_id(str(body))) not in members:
            raise ValueError(f"has no rows with the id {body!r}; its ids are {_some(members)}")
        return {name: rows.only(np.array(members[name]))}
    in_turn = all(own[-1] - own[0] == len(own) - 1 for own in members.values())
    if len(members) > 1 and in_turn and not columns["id"].given and not (np.diff(rows.table[:, 0]) <= 0).any():
        if len(members) < len(ids):  # else the column merely numbers the rows
            notes.append(
                "has ids that follow one another in time, so it was read as one path; "
                f"for a path each, add `columns = {{ id = {columns['id'].at + 1} }}`"
            )
        return {"": rows}
    if len(members) > 1:
        notes.append(f"holds {len(members)} paths, with the ids {_some(members)}; to read just one, give its `id`")
    return {name: rows.only(np.array(own)) for name, own in members.items()}


def _some(ids: dict[str, list[int]]) -> str:
    return ", ".join(list(ids)[:20]) + (f" and {len(ids) - 20} more" if len(ids) > 20 else "")


def _plain_id(cell: str) -> str:
    """An id as people would compare it: 7, 7.0 and 07 are one."""
    whole, _, fraction = cell.strip().lower().partition(".")
    if whole.isdecimal() and not fraction.strip("0"):
        return whole.lstrip("0") or "0"
    return f"{float(cell):.15g}" if is_number(cell) and "," not in cell else cell.strip().lower()


def _advice_on_ids(table: Table, columns: dict[str, Column], rows: Samples) -> str:
    """Look for a column whose values part the rows into paths with increasing times."""
    time, width = columns["t"].at, len(table.names)
    for at in (at for at in range(min(width, 24)) if at != time):
        ids, latest = table.cells(at), dict[str, float]()
        if len(set(ids)) > len(ids) / 2 or any(is_number(name) and not _plain_id(name).isdecimal() for name in ids):
            continue
        for name, moment in zip(ids, rows.table[:, 0], strict=True):
            if moment <= latest.get(name, -np.inf):
                break
            latest[name] = moment
        else:
            example = f"`columns = {{ id = {at + 1} }}`"
            if not table.header:
                places = [k + 1 for k in range(width) if k not in (time, at)]
                named = ", ".join(f"{axis} = {k}" for axis, k in zip("xyz", places, strict=False))
                example = f"`columns = {{ t = {time + 1}, id = {at + 1}, {named} }}`"
                example += f' (t = "{time + 1} / 25" for frames at 25 Hz)'
            return (
                f"the file seems to hold several paths, with their ids in column {at + 1}: "
                f"add {example} beside `waypoints`. {table.listing()}"
            )
    return ""


def _tick(bodies: list[Samples], duration: float, notes: list[str]) -> float:
    """The seconds in one tick of a clock whose unit is not given."""
    name, tick = clock.guess_unit([samples.table for samples in bodies], duration)
    times = max((samples.table[:, 0] for samples in bodies), key=np.ptp)
    if tick != 1:
        notes.append(
            f'gives no unit of time, so {name} was assumed; if that is wrong, add `columns = {{ t = "t (s)" }}`'
        )
    elif np.ptp(times) >= 100 * duration and not (times % 1).any():
        notes.append(
            f"lasts {np.ptp(times):g} s, of which the flight covers {duration:g}; "
            'if its times are milliseconds, add `columns = { t = "t (ms)" }`'
        )
    return tick


def _gaps(bodies: list[Samples]) -> list[str]:
    gaps: list[tuple[float, int]] = []
    for samples in (samples for samples in bodies if len(samples.lines) > 4):
        seconds = np.diff(samples.table[:, 0])
        long = seconds > max(_LONG_GAP, 20 * np.median(seconds))
        gaps += zip(seconds[long], samples.lines[1:][long], strict=True)
    if not gaps:
        return []
    longest, line = max(gaps)
    others = f" and {len(gaps) - 1} shorter" if len(gaps) > 1 else ""
    return [f"has a gap of {longest:.3g} s before row {line}{others}, which the path bridges"]
