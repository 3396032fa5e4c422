"""Functions of a point and time, with the derivatives that the user leaves out."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt.arrays import Array
from flockopt.errors import ProblemError

Signal = ArrayLike | Callable[[float], ArrayLike]
"""A constant, or a function of time."""


def at_time(signal: Signal, t: float) -> Array:
    return np.asarray(signal(t) if callable(signal) else signal, dtype=float)


def _with_time(function: Callable[..., Any]) -> Callable[[Array, float], Any]:
    if not callable(function):
        raise ProblemError(f"expected a function f(x, t) or f(x), not {function!r}")
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # numpy's own functions
        parameters = []
    if len(parameters) > 1 and (parameters[1].default is inspect.Parameter.empty or parameters[1].name == "t"):
        return function
    return lambda x, t: function(x)


def _differences(function: Callable[[Array, float], Any], x: Array, t: float, step: float) -> Array:
    steps = step * np.maximum(np.abs(x), 1.0)
    return np.array(
        [(function(x + e, t) - function(x - e, t)) / (2 * h) for e, h in zip(np.diag(steps), steps, strict=True)]
    )


class Function:
    """A scalar function `f(x, t)` or `f(x)` of a 1-D array.

    Derivatives left out come from central differences, good to about 1e-10 for the gradient and
    1e-6 for the Hessian. At a kink, `gradient` may return any subgradient.
    """

    def __init__(
        self,
        value: Callable[..., Any],
        gradient: Callable[..., Any] | None = None,
        hessian: Callable[..., Any] | None = None,
    ) -> None:
        self._value = _with_time(value)
        self._gradient = None if gradient is None else _with_time(gradient)
        self._hessian = None if hessian is None else _with_time(hessian)

    def value(self, x: Array, t: float) -> float:
        value = self._value(x, t)
        return value if isinstance(value, float) else np.asarray(value, dtype=float).item()

    def gradient(self, x: Array, t: float) -> Array:
        if self._gradient is None:
            return _differences(self.value, x, t, 6e-6)
        return np.asarray(self._gradient(x, t), dtype=float).reshape(len(x))

    def hessian(self, x: Array, t: float) -> Array:
        if self._hessian is None:
            rough = _differences(self.gradient, x, t, 1e-4)
            return (rough + rough.T) / 2
        return np.asarray(self._hessian(x, t), dtype=float).reshape(len(x), len(x))

    def check(self, x: Array, t: float, label: str) -> None:
        """Raise unless the function and its gradient are finite and well shaped at `x`."""
        try:
            finite = np.isfinite(self.value(x, t)) and np.isfinite(self.gradient(x, t)).all()
        except (TypeError, ValueError, IndexError) as error:
            raise ProblemError(f"{label} must map a point of {len(x)} numbers to one number: {error}") from error
        if not finite:
            raise ProblemError(f"{label} is not finite at x = {x.tolist()}, t = {t:g}")


def as_function(function: Function | Callable[..., Any]) -> Function:
    return function if isinstance(function, Function) else Function(function)


def total(functions: list[Function]) -> Function:
    return Function(
        lambda x, t: sum(f.value(x, t) for f in functions),
        lambda x, t: sum(f.gradient(x, t) for f in functions),
        lambda x, t: sum(f.hessian(x, t) for f in functions),
    )
