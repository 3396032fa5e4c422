"""The vector on which a consensus task agrees, and how a drone's place follows from it.

Internal: `controllers`, `envs` and `bench` may use the names in `__all__`.
"""

from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.errors import ProblemError, hook_failed

__all__ = ["Placement", "shared_variables"]

_PROBLEMS = ("consensus", "aggregative")


def shared_variables(objective: Any) -> int | None:
    """The size of the vector that an objective states with `variables`. None where that is a point."""
    size = getattr(objective, "variables", None) if objective and objective.problem in _PROBLEMS else None
    if size is not None and (not isinstance(size, int | np.integer) or size < 1):
        raise ProblemError(f"{type(objective).__name__}.variables must be a whole number of 1 or more, not {size!r}")
    return None if size is None else int(size)


class Placement:
    """Calls an objective's `place(y, row)`: on all rows at once, while that agrees with a call on a single row."""

    def __init__(self, objective: Any, dim: int, drones: list[int]) -> None:
        self._objective = objective
        self._dim = dim
        self._drones = drones
        self._stacks = True
        self._calls = 0

    def places(self, y: Array, rows: Observation) -> Array:
        """Each row's place, (M, dim), from its row of `y`. NaN for a row of `y` that is not finite."""
        finite = np.isfinite(y).all(axis=1, keepdims=True)
        return np.where(finite, self._places(np.where(finite, y, 0.0), rows), np.nan)

    def _places(self, y: Array, rows: Observation) -> Array:
        if self._stacks and len(y) > 1:
            self._calls += 1
            i = self._calls % len(y)
            single = self._place(y, rows, i)
            try:
                with np.errstate(all="ignore"):
                    stacked = np.asarray(self._objective.place(y.copy(), rows), float)
                if stacked.shape in ((len(y), self._dim), (len(y), 3)):
                    stacked = stacked[:, : self._dim]
                    if (np.abs(stacked[i] - single) <= 1e-6 * (1 + np.abs(single))).all():
                        return stacked
            except Exception:  # a hook that is written for one row may fail in any way on many
                pass
            self._stacks = False
        return np.array([self._place(y, rows, i) for i in range(len(y))])

    def _place(self, y: Array, rows: Observation, i: int) -> Array:
        row = {key: array[i] for key, array in rows.items()}
        drone = self._drones[i % len(self._drones)]
        try:
            place = np.asarray(self._objective.place(y[i].copy(), row), float)
        except Exception as error:
            raise hook_failed(self._objective, "place", error, float(row["time"]), drone) from error
        if place.shape not in ((self._dim,), (3,)):
            raise ProblemError(
                f"{type(self._objective).__name__}.place must return {self._dim} coordinates, not shape {place.shape}"
            )
        return place[: self._dim]
