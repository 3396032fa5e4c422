"""The grid formats of multi-agent path finding: MovingAI, and libMultiRobotPlanning."""

import warnings
from pathlib import Path

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.maps.document import Entry, damaged
from flockopt.envs.scenarios.maps.instance import Instance, Trip, cell_center, of_cells

_FREE = ".GSE"  # the League of Robot Runners marks its stations S and E
_BLOCKED = "@OTW"
_MOST_CELLS = 4096  # along a side


def read_movingai(path: Path, text: str, cell: float) -> Instance:
    """The first row of the file is the one with the largest y, so a plot looks like the file."""
    lines = text.rstrip().split("\n")
    above, height, width = _movingai_header(path, lines)
    rows = [line.strip() for line in lines[above:]]
    for number, row in enumerate(rows, above + 1):
        if number > above + height:
            raise damaged(path, number, f"the map has more rows than its height of {height}")
        if len(row) != width:
            raise damaged(path, number, f"the row has {len(row)} cells, but the width is {width}")
        if strange := row.lstrip(_FREE + _BLOCKED):
            raise damaged(
                path,
                number,
                f"column {width - len(strange) + 1} holds {strange[0]!r}; "
                f"a cell is one of {_FREE} (free) or {_BLOCKED} (blocked)",
            )
    if len(rows) < height:
        raise damaged(path, len(lines), f"the file ends after {len(rows)} of {height} rows")
    letters = np.frombuffer("".join(reversed(rows)).encode(), np.uint8).reshape(height, width)
    is_blocked = np.isin(np.arange(256), list(_BLOCKED.encode()))
    return _instance(is_blocked[letters].T, cell)


def _movingai_header(path: Path, lines: list[str]) -> tuple[int, int, int]:
    """The number of its lines, and the height and width that it gives."""
    sizes: dict[str, int] = {}
    for number, line in enumerate(lines, 1):
        key, *values = line.lower().split() or [""]
        if key == "map":
            if absent := {"height", "width"} - set(sizes):
                raise damaged(path, number, f"the header gives no {min(absent)}")
            return number, sizes["height"], sizes["width"]
        if key in ("height", "width"):
            if len(values) != 1 or not 0 < _whole(values[0]) <= _MOST_CELLS:
                raise damaged(path, number, f"{key} must be a whole number from 1 to {_MOST_CELLS}")
            sizes[key] = int(values[0])
        elif key not in ("type", ""):
            raise damaged(path, number, f"expected type, height, width or map, but found {line[:30]!r}")
    raise damaged(path, len(lines), "the file ends before the line 'map'")


def read_scen(path: Path, text: str, map_path: Path, grid: Instance) -> list[Trip]:
    assert grid.cell is not None
    width, height = np.rint(grid.room[1, :2] / grid.cell).astype(int).tolist()
    trips = []
    names = set()
    for number, line in enumerate(text.split("\n"), 1):
        if not (fields := line.split()) or fields[0].lower() == "version":
            continue
        if len(fields) < 9:
            raise damaged(
                path,
                number,
                f"has {len(fields)} fields, not 9: bucket, map, width, height, start x and y, goal x and y, length",
            )
        if strange := [field for field in fields[-7:-1] if _whole(field) < 0]:
            raise damaged(path, number, f"{strange[0][:30]!r} must be a whole number of zero or more")
        columns, rows, *ends = map(int, fields[-7:-1])
        if (columns, rows) != (width, height):
            raise damaged(path, number, f"is for a map of {columns} x {rows}, but {map_path} is {width} x {height}")
        for label, (x, y) in (("start", ends[:2]), ("goal", ends[2:])):
            if x >= width or y >= height:
                raise damaged(path, number, f"the {label} ({x}, {y}) is off the map of {width} x {height}")
        names.add(Path(" ".join(fields[1:-7])).name)
        start, goal = (cell_center(x, height - 1 - y, grid.cell) for x, y in (ends[:2], ends[2:]))
        trips.append(Trip(start, goal, f"{path}, line {number}"))
    if not trips:
        raise damaged(path, 1, "the file lists no agent")
    if map_path.name not in names:
        warnings.warn(f"{path} was made for {min(names)}, not for {map_path.name}", stacklevel=2)
    return trips


def read_grid(path: Path, text: str, cell: float) -> Instance:
    """An instance of libMultiRobotPlanning."""
    document = Entry.parse(path, text)
    dimensions = document.need("map").need("dimensions")
    sizes = dimensions.numbers("width", "height")
    if not all(size.is_integer() and 0 < size <= _MOST_CELLS for size in sizes):
        raise dimensions.error(f"must be whole numbers from 1 to {_MOST_CELLS}")
    blocked = np.zeros([int(size) for size in sizes], bool)

    def place(entry: Entry) -> tuple[int, int]:
        x, y = entry.numbers("x", "y")
        if not (x.is_integer() and y.is_integer() and 0 <= x < sizes[0] and 0 <= y < sizes[1]):
            raise entry.error(f"is [{x:g}, {y:g}], which is no cell of the map of {sizes[0]:g} x {sizes[1]:g}")
        return int(x), int(y)

    for obstacle in document.need("map").listed("obstacles"):
        blocked[place(obstacle)] = True
    instance = _instance(blocked, cell)
    for agent in document.listed("agents"):
        choices = agent.listed("potentialGoals")
        if len(choices) > 1 and not agent.get("goal"):
            raise agent.error("has several potentialGoals, of which convert cannot choose; give it one goal")
        goal = choices[0] if choices and not agent.get("goal") else agent.need("goal")
        start = cell_center(*place(agent.need("start")), cell)
        instance.trips.append(Trip(start, cell_center(*place(goal), cell), agent.source))
    return instance


def _instance(blocked: Array, cell: float) -> Instance:
    instance = of_cells(blocked, cell)
    instance.cell = cell
    return instance


def _whole(text: str) -> int:
    """The number that `text` spells, or -1."""
    return int(text) if text.isdecimal() and len(text) < 10 else -1
