"""Dropping the rows of a recording that say nothing, and finding those that cannot be right."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.schema import MAX_COORDINATE, MAX_PATH_SPEED

_SAME_PLACE = 0.05  # m
_RARE = 0.05  # of the rows
UNITS = 'if it is not in seconds and metres, say so in the key columns, as "COLUMN (UNIT)" or "COLUMN * FACTOR"'


class Samples(NamedTuple):
    """The rows of one body."""

    lines: Array  # (S,) their numbers in the file
    table: Array  # (S, 3 or 4) t, x, y and perhaps z

    def only(self, kept: Array) -> "Samples":
        return Samples(self.lines[kept], self.table[kept])

    def legs(self) -> tuple[Array, Array]:
        """The seconds and metres from each row to the next."""
        return np.diff(self.table[:, 0]), np.linalg.norm(np.diff(self.table[:, 1:], axis=0), axis=1)


class Dropped(defaultdict[str, set[int]]):
    """The numbers of the dropped rows, under the reason."""

    def __init__(self) -> None:
        super().__init__(set)

    def drop(self, samples: Samples, unwanted: Array, reason: str) -> Samples:
        self[reason].update(samples.lines[unwanted].tolist())
        return samples.only(~unwanted)

    def notes(self) -> list[str]:
        return [
            f"dropped row {min(lines)}{f' and {len(lines) - 1:,} more' if len(lines) > 1 else ''}: {reason}"
            for reason, lines in self.items()
            if lines
        ]


def check_order(samples: Samples) -> None:
    """Time may stand still now and then, but never go back."""
    ticks, metres = samples.legs()
    times = samples.table[:, 0]
    for k in np.flatnonzero(ticks < 0)[:1]:
        raise ValueError(f"row {samples.lines[k + 1]}: time {times[k + 1]:.15g} does not come after {times[k]:.15g}")
    if len(clashes := np.flatnonzero((ticks == 0) & (metres > _SAME_PLACE))) > _RARE * len(times):
        raise ValueError(
            f"row {samples.lines[clashes[0] + 1]}: time {times[clashes[0]]:.15g} is repeated at another place"
        )


def clean(samples: Samples, may_jump: bool, dropped: Dropped) -> Samples:
    """Samples, in seconds and metres, without repeats and lost tracking. Raises `ValueError`."""
    for k in np.flatnonzero(~(np.abs(samples.table[:, 1:]) <= MAX_COORDINATE).all(axis=1))[:1]:
        raise ValueError(
            f"row {samples.lines[k]}: coordinates must be within {MAX_COORDINATE:g} m of the origin; {UNITS}"
        )
    while len(samples.lines) > 1:
        seconds, metres = samples.legs()
        jump = (metres > MAX_PATH_SPEED * seconds) & (not may_jump)
        # Messages that arrive in a burst get almost the same stamp.
        repeat = (seconds < 1e-6) | (jump & (seconds < np.median(seconds) / 4) & (metres < _SAME_PLACE))
        zero = np.abs(samples.table[:, 1:]).sum(axis=1) == 0
        if repeat.any():
            samples = dropped.drop(samples, np.append(False, repeat), "a repeat of the time before")
        elif zero.sum() > 1 and (jump & (zero[1:] | zero[:-1])).any():
            samples = dropped.drop(samples, zero, "jumps to all zeros, taken for lost tracking")
        elif jump.any():
            raise _jump_error(samples, jump)
        else:
            break
    return samples


def _jump_error(samples: Samples, jump: Array) -> ValueError:
    seconds, metres = samples.legs()
    k = int(jump.argmax())
    size = f"{metres[k]:.3g} m in {seconds[k]:.3g} s, over the limit of {MAX_PATH_SPEED:g} m/s"
    if jump.mean() > 0.5 or jump.sum() > max(10, len(jump) / 5):
        return ValueError(f"row {samples.lines[k + 1]}: moves {size}, as do many other rows; {UNITS}")
    stray = k + 1 if k or jump[1:2].any() else k
    return ValueError(
        f"row {samples.lines[stray]}: is a jump in the recording, of {size}; remove the row if tracking was lost "
        'there, or write `interpolation = "hold"` beside waypoints if the path is meant to jump'
    )


def gap_notes(bodies: list[Samples]) -> list[str]:
    """A gap is over a second long, and at least twenty times the usual step."""
    gaps: list[tuple[float, int]] = []
    for samples in bodies:
        if len(samples.lines) > 4:
            seconds = np.diff(samples.table[:, 0])
            long = seconds > max(1.0, 20 * np.median(seconds))
            gaps += zip(seconds[long], samples.lines[1:][long], strict=True)
    if not gaps:
        return []
    longest, line = max(gaps)
    others = f" and {len(gaps) - 1} shorter" if len(gaps) > 1 else ""
    return [f"has a gap of {longest:.3g} s before row {line}{others}, which the path bridges"]
