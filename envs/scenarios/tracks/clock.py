"""Turning a log's clock into seconds of the flight."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.schema import MAX_PATH_TIME

_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_UNIX_TIME = (6e8, 4.2e9)  # s; the years 1989 to 2103
_FAR = 60.0  # a clock that starts later than this was not started for the flight
SHORT_WAIT = 10.0  # s; a path that starts sooner than this always keeps its clock
_BRISK = 10.0  # m/s; few recordings are faster for long


class Span(NamedTuple):
    """The first and last time of what is read from a file, in seconds."""

    file: Path
    first: float
    last: float


def guess_unit(tables: Sequence[Array], duration: float) -> tuple[str, float]:
    """The name and the seconds of one tick of a clock whose unit is not given, from rows of [t, x, y(, z)].

    A clock that starts near zero, or fits into the flight, counts seconds. Unix time shows its unit by its
    size. For any other, ticks are taken to be shorter for as long as the rows are a second or more apart
    and the body would not be implausibly fast.
    """
    first = min(table[0, 0] for table in tables)
    last = max(table[-1, 0] for table in tables)
    legs = np.concatenate([np.diff(table, axis=0) for table in tables])
    legs = legs[legs[:, 0] > 0]
    step = float(np.median(legs[:, 0])) if len(legs) else 0.0
    for name, tick in _UNITS.items():
        if _UNIX_TIME[0] < first * tick < _UNIX_TIME[1] and step * tick < 600:
            return name, tick
    if not len(legs) or last <= duration or (first < _FAR and last <= MAX_PATH_TIME):
        return "s", 1.0
    pace = np.quantile(np.linalg.norm(legs[:, 1:], axis=1) / legs[:, 0], 0.75)  # metres a tick
    for name, tick in _UNITS.items():
        if step * tick < 0.999 or pace / (1e-3 * tick) > _BRISK:
            return name, tick
    return "ns", 1e-9


def zero_times(spans: Iterable[Span], duration: float) -> dict[Path, float]:
    """The time that counts as 0 in each file of a scenario.

    Recordings that overlap in time or come from one file share an origin, so that they stay in step.
    Those that fit into the flight keep their clock.
    """
    whole: dict[Path, tuple[float, float]] = {}
    for file, first, last in spans:
        low, high = whole.get(file, (first, last))
        whole[file] = min(low, first), max(high, last)
    origin = {}
    begin = 0.0
    end = -np.inf
    for file, (first, last) in sorted(whole.items(), key=lambda item: item[1]):
        if first > end:
            late = last > duration and first >= min(_FAR, max(duration, SHORT_WAIT))
            begin = first if late or last < -_FAR else 0.0
        origin[file] = begin
        end = max(end, last)
    return origin
