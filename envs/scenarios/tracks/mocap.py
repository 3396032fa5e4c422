"""Vicon's and Qualisys's exports and TRC files, which give the frame rate and the bodies' names above the table."""

import re
from itertools import takewhile

from flockopt.envs.scenarios.tracks.choices import Choices
from flockopt.envs.scenarios.tracks.log import ROW, Candidates, Column, Log, column_at
from flockopt.envs.scenarios.tracks.table import LogTable, Row, is_data, is_number, rows_of, with_units

_VICON = re.compile(r'(?im)^[ "]*Frame[ "]*([,;\t])[ "]*Sub ?Frame\b')
_VICON_SECTIONS = ("objects", "segments", "trajectories")  # those with positions; rigid bodies before markers
_QUALISYS = re.compile(r'(?im)^[ "]*(?:NO_OF_MARKERS|NO_OF_BODIES|MARKER_NAMES|BODY_NAMES)[ "]*([,;\t])')
_TRC = re.compile(r'(?i)\s*"?PathFileType[ "]*([,;\t])')
_QUALISYS_BODY = 16  # columns: the position, three angles, a residual and a rotation matrix


def read_vicon(text: str) -> Log | None:
    """A CSV of Nexus or Tracker. A section has its title, the rate, the names, a header, the units and the frames."""
    if not (found := _VICON.search(text)):
        return None
    rows = list(rows_of(text, found[1]))
    titles = [row.cells[0].lower() if len(row.cells) == 1 else "" for row in rows]
    if not (title := next((title for title in _VICON_SECTIONS if title in titles), None)):
        return None
    section = rows[titles.index(title) :]
    at = next((k for k, row in enumerate(section[:4]) if row.cells[0].lower() == "frame"), 0)
    if at < 2:
        return None
    frames = list(takewhile(lambda row: not row.cells[0] or is_number(row.cells[0]), section[at + 1 :]))
    header = section[at]
    names = with_units(header.cells, frames.pop(0)) if frames and not frames[0].cells[0] else header.cells
    if not frames:
        raise ValueError(f"has no rows under the header in row {header.line}; add at least one")
    table = LogTable(section[:at], Row(header.line, names), frames)
    period = 1 / _rate(section[1], 0)
    time = Column(0, scale=period, offset=-period)  # frames are counted from 1
    labels = dict(enumerate(section[2].cells)) if at == 3 else {}
    bodies: dict[str, Candidates] = {}
    name = ""
    for k in range(2, len(names)):
        name = _vicon_name(labels.get(k, "")) or name
        if [cell.upper().removeprefix("T") for cell in header.cells[k : k + 3]] == ["X", "Y", "Z"]:
            bodies[_unused(name, bodies)] = _body(table, time, k)
    return Log(table, bodies) if bodies else None


def _vicon_name(label: str) -> str:
    """Tracker writes "Global Angle cf1:cf1" for the object cf1."""
    name = re.sub(r"^Global Angle (\(.*\) )?", "", label)
    subject, _, segment = name.partition(":")
    return subject if subject == segment else name


def read_qualisys(text: str, choices: Choices) -> Log | None:
    """A TSV of Track Manager, of markers or of rigid bodies. The header, and the frame and time, are optional."""
    if not (found := _QUALISYS.search(text)):
        return None
    rows = list(rows_of(text, found[1]))
    begin = next((k for k, row in enumerate(rows) if _is_frame(row)), len(rows))
    keys = {row.cells[0].upper(): row for row in rows[:begin]}
    listed = keys.get("BODY_NAMES") or keys.get("MARKER_NAMES")
    if not listed or len(listed.cells) < 2 or "FREQUENCY" not in keys:
        return None
    if begin == len(rows):
        raise ValueError("has no rows of numbers under its Qualisys header; export it again")
    names = listed.cells[1:]
    header = rows[begin - 1] if re.search(r"(?i)^frame$|(^| )x$", rows[begin - 1].cells[0]) else None
    places = [k for k, cell in enumerate(header.cells if header else ()) if re.search(r"(?i)(^| )x$", cell)]
    if header and len(places) != len(names):  # some versions write the headings of one body only
        if choices.complete and choices.given["t"].name != "t":
            return None
        header = None
    table = LogTable(rows[: begin - bool(header)], header, rows[begin:])
    if not header:
        places = _qualisys_places(table, len(names), _QUALISYS_BODY if "BODY_NAMES" in keys else 3)
    if len(places) != len(names):
        raise ValueError(f"row {listed.line}: names {len(names)} bodies or markers, which does not fit the columns")
    time = Column(1, "s") if places[0] == 2 else Column(ROW, scale=1 / _rate(keys["FREQUENCY"], 1))
    bodies: dict[str, Candidates] = {}
    for name, at in zip(names, places, strict=True):
        bodies[_unused(name, bodies)] = _body(table, time, at)
    return Log(table, bodies, zeros_are_lost=True)


def read_trc(text: str, choices: Choices) -> Log | None:
    """Markers, as Motion Analysis and OpenSim write them. With a time column of the user's, it is a plain table."""
    if not (found := _TRC.match(text)) or ("t" in choices.given and choices.given["t"].name != "t"):
        return None
    rows = list(rows_of(text, found[1]))
    if len(rows) < 6:
        raise ValueError("has no rows of numbers under the five rows of its TRC header; export it again")
    unit = dict(zip(map(str.lower, rows[1].cells), rows[2].cells, strict=False)).get("units")
    if not unit:
        raise ValueError(f"row {rows[2].line}: states no unit of length; add it under Units")
    table = LogTable(rows[:4], rows[4], rows[5:])
    bodies: dict[str, Candidates] = {}
    for at, name in enumerate(rows[3].cells[2:], 2):
        if name:
            bodies[_unused(name, bodies)] = _body(table, Column(1, "s"), at, unit.lower())
    return Log(table, bodies, zeros_are_lost=True) if bodies else None


def _is_frame(row: Row) -> bool:
    return (is_number(row.cells[0]) and is_data(row)) or row.cells[0].lower() in ("", "null", "nan")


def _qualisys_places(table: LogTable, count: int, columns: int) -> list[int]:
    """Where each body's x is, from the table's width. A column that is empty or gives a marker's type may follow."""
    width = max(len(row.cells) for row in table.rows)
    for stride, last in ((columns, columns), (columns + 1, columns), (columns + 1, columns + 1)):
        if (first := width - stride * (count - 1) - last) in (0, 2):
            return list(range(first, width, stride))
    return []


def _rate(row: Row, at: int) -> float:
    cell = "".join(row.cells[at : at + 1])
    if not is_number(cell) or not 1e-3 <= (rate := float(cell.replace(",", "."))) <= 1e6:
        raise ValueError(f"row {row.line}: the frame rate is {cell[:40]!r}; write the frames a second, such as 100")
    return rate


def _body(table: LogTable, time: Column, x: int, unit: str = "mm") -> Candidates:
    axes = {axis: column_at(table, x + k) for k, axis in enumerate("xyz")}
    return {"t": [time]} | {axis: [column._replace(unit=column.unit or unit)] for axis, column in axes.items()}


def _unused(name: str, bodies: dict[str, Candidates]) -> str:
    return name if name and name not in bodies else f"{name} {len(bodies) + 1}".strip()
