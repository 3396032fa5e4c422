"""Choosing the columns of a log that hold time, position and id."""

from flockopt.envs.scenarios.tracks import headings
from flockopt.envs.scenarios.tracks.choices import QUANTITIES, Choice, Choices, plain_heading, without_unit
from flockopt.envs.scenarios.tracks.log import ROW, Candidates, Column, Log, column_at
from flockopt.envs.scenarios.tracks.table import LogTable
from flockopt.errors import unknown

Columns = dict[str, Column]
"""The column of t, x and y, and perhaps of z and id."""


def choose(log: Log, choices: Choices) -> dict[str, Columns]:
    """The columns of each body that has its own: from the scenario's `choices`, or else as the log says.

    Raises `ValueError`.
    """
    table = log.table
    if table.header and not choices.given:
        _check_width(table)
    bodies = {name: _choose(log, found, choices) for name, found in log.bodies.items()}
    first = next(iter(bodies.values()))
    if len(bodies) > 1 and all((own["x"], own["y"]) == (first["x"], first["y"]) for own in bodies.values()):
        return {"": first}  # the scenario has picked one body's columns
    return bodies


def _check_width(table: LogTable) -> None:
    for row in table.rows:
        if len(row.cells) > len(table.names):
            raise ValueError(
                f"row {row.line} has {len(row.cells)} cells for {len(table.names)} columns; with decimal "
                "commas, separate the columns by semicolons, and otherwise give every column a heading"
            )


def _choose(log: Log, found: Candidates, choices: Choices) -> Columns:
    table = log.table
    if not table.header and len(log.bodies) == 1 and choices.complete:
        by_number = all(choices.given[axis].name.isdecimal() for axis in "xy")
        found = {} if by_number else found  # a guess from the order of the columns no longer holds
    columns = {quantity: _chosen(table, choice, found) for quantity, choice in choices.given.items()}
    taken = {column.at for column in columns.values()}
    for quantity in QUANTITIES:
        left = [column for column in found.get(quantity, ()) if column.at not in taken]
        if quantity in columns or (choices.listed and quantity != "id") or not left:
            continue
        if len(left) == 1:
            columns[quantity] = left[0]
        elif quantity != "id" or not choices.complete:
            raise _refusal(table, f"more than one column could be {quantity}")
    if missing := [quantity for quantity in "txy" if quantity not in columns]:
        listed = " and ".join(filter(None, [", ".join(missing[:-1]), missing[-1]]))
        untimed = '. A count of frames or of rows is written "COLUMN / RATE" or "row / RATE"' * ("t" in missing)
        raise _refusal(table, f"found no {'header' if len(missing) == 3 else 'column'} for {listed}", untimed)
    if "z" not in columns and not choices.listed and log.heights:
        name = plain_heading(table.names[log.heights[0].at])
        raise ValueError(f'{_where(table)}rename the column {name!r} to z, or write z = "{name}" in the key columns')
    for quantity, column in columns.items():
        _check_unit(table, quantity, column, choices)
    return _east_and_north(table, columns)


def _where(table: LogTable) -> str:
    return f"row {table.header.line}: " if table.header else ""


def _refusal(table: LogTable, problem: str, more: str = "") -> ValueError:
    return ValueError(
        f"{_where(table) * ('header' not in problem)}{problem}; say which are t, x, y and z with the key columns "
        f"beside waypoints, as a list of headings or of numbers{more}. {table.listing()}"
    )


def _chosen(table: LogTable, choice: Choice, found: Candidates) -> Column:
    column = _named(table, choice.name, found)
    unit = choice.unit or column.unit
    scale = column.scale
    if choice.scale is not None:
        if not 1e-12 <= choice.scale <= 1e12:
            raise ValueError(f"columns: cannot scale {choice.name} by {choice.scale:g}")
        scale = choice.scale * (scale or 1.0)
        if not choice.unit and unit not in headings.TIME_UNITS and unit not in headings.LENGTH_UNITS:
            unit = None  # the factor stands in for a unit that is unknown here
    offset = choice.offset
    if column.offset:
        offset = (offset or 0.0) + column.offset * choice.sign * (choice.scale or 1.0)
    return Column(column.at, unit, scale, choice.sign * column.sign, offset)


def _named(table: LogTable, name: str, found: Candidates) -> Column:
    """The column with this number or heading. "x" is whichever column would be read as x."""
    if len(found.get(name, ())) == 1:
        return found[name][0]
    names = list(map(plain_heading, table.names))
    if name.isdecimal():
        width = max(len(names), len(table.rows[0].cells))
        matches = [int(name) - 1] if len(name) < 10 and 0 < int(name) <= width else []
    else:
        matches = [k for k, own in enumerate(names) if own == name]
        matches = matches or [k for k, own in enumerate(names) if without_unit(own) == name]
        matches = matches or [column.at for column in found.get(name, ())] or ([ROW] if name == "row" else [])
    if len(matches) != 1:
        problem = "more than one column is called" if matches else "there is no column"
        raise ValueError(f"columns: {problem} {name!r}; give a number, counted from 1. {table.listing()}")
    return column_at(table, matches[0])


def units_of(quantity: str) -> dict[str, float]:
    """The units that a quantity may have, with the factor to seconds, metres or degrees."""
    if quantity == "t":
        return headings.TIME_UNITS
    return headings.LENGTH_UNITS if quantity == "z" else headings.LENGTH_UNITS | headings.DEGREES


def _check_unit(table: LogTable, quantity: str, column: Column, choices: Choices) -> None:
    if quantity == "id" or not column.unit or column.unit in units_of(quantity):
        return
    if quantity in choices.given and choices.given[quantity].unit:
        problem = f"columns: {unknown('unit', column.unit, units_of(quantity))}"
    else:
        problem = f"{_where(table)}unknown unit in {table.names[column.at]!r}"
    factor = headings.OTHER_LENGTHS.get(column.unit, "FACTOR")
    raise ValueError(f'{problem}; give the factor to seconds or metres in the key columns, as "{quantity} * {factor}"')


def _east_and_north(table: LogTable, columns: Columns) -> Columns:
    """x is the longitude and y the latitude, in whichever order they were listed."""
    x = columns["x"]
    y = columns["y"]
    if x.in_degrees != y.in_degrees:
        raise ValueError(f"only one of x and y is in degrees; give both a latitude and a longitude. {table.listing()}")
    called = [headings.read(name) for name in table.names[x.at : x.at + 1]]
    if x.in_degrees and any((heading.quantity, heading.frame) == ("y", headings.GEOGRAPHIC) for heading in called):
        return columns | {"x": y, "y": x}
    return columns
