"""Reading Crazyswarm's trajectories: a row for each piece, with its duration and eight coefficients an axis."""

import numpy as np

from flockopt.envs.scenarios.schema import MAX_WAYPOINTS
from flockopt.envs.scenarios.tracks.cleaning import Samples
from flockopt.envs.scenarios.tracks.table import LogTable

_TERMS = 8
_HEADER = ["duration", *(f"{axis}^{power}" for axis in "xyz" for power in range(_TERMS))]
_STEP = 0.02  # s; a spline through samples this close follows a flyable piece to well under a millimetre
_SEAM = 0.05  # m; the most that a piece may begin away from the end of the last


def holds_pieces(table: LogTable) -> bool:
    if table.header:
        return [name.lower() for name in table.names[: len(_HEADER)]] == _HEADER
    return len(table.names) == len(_HEADER) + _TERMS  # with yaw


def sample(table: LogTable) -> Samples:
    """Waypoints along the pieces. Raises `ValueError`."""
    pieces = np.column_stack([table.numbers(k, name) for k, name in enumerate(_HEADER)])
    durations = pieces[:, 0]
    lines = np.array([row.line for row in table.rows])
    for k in np.flatnonzero(np.isnan(pieces).any(axis=1) | ~(durations > 1e-5))[:1]:
        raise ValueError(
            f"row {lines[k]}: a piece needs a positive duration, and {_TERMS} numbers for each of x, y and z"
        )
    if durations.sum() > _STEP * MAX_WAYPOINTS:
        raise ValueError(f"the pieces last {durations.sum():g} s, over the limit of {_STEP * MAX_WAYPOINTS:g}")
    coefficients = pieces[:, 1:].reshape(-1, 3, _TERMS)
    ends = np.cumsum(durations)

    def place(piece: np.ndarray, since: np.ndarray) -> np.ndarray:
        return np.polynomial.polynomial.polyval(since, coefficients[piece].T, tensor=False).T

    seams = np.linalg.norm(place(np.arange(len(pieces)), durations)[:-1] - coefficients[1:, :, 0], axis=1)
    for k in np.flatnonzero(~(seams <= _SEAM))[:1]:
        raise ValueError(
            f"row {lines[k + 1]}: the piece begins {seams[k]:.3g} m from the end of the one before; "
            "coefficients go from the constant term up, in seconds since the start of the piece"
        )
    times = np.linspace(0, ends[-1], max(int(np.ceil(ends[-1] / _STEP)), _TERMS) + 1)
    piece = np.searchsorted(ends[:-1], times, side="right")
    return Samples(lines[piece], np.column_stack([times, place(piece, times - (ends - durations)[piece])]))
