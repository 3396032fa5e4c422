"""Functions of a point and time, with the derivatives that the user leaves out."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.extensible import Extensible

_GRADIENT_STEP = 6e-6

Signal = ArrayLike | Callable[[float], ArrayLike]
"""A constant, or a function of time."""


def at_time(signal: Signal, t: float) -> Array:
    return np.asarray(signal(t) if callable(signal) else signal, dtype=float)


def _with_time(function: Callable[..., Any], arguments: int = 1) -> Callable[..., Any]:
    """`function`, taking the time after its first `arguments` arguments whether or not it reads it."""
    if not callable(function):
        raise ProblemError(f"expected a function f(x, t) or f(x), not {function!r}")
    try:
        rest = list(inspect.signature(function).parameters.values())[arguments:]
    except (TypeError, ValueError):  # numpy's own functions
        rest = []
    if rest and (rest[0].default is inspect.Parameter.empty or rest[0].name == "t"):
        return function
    return (lambda x, t: function(x)) if arguments == 1 else (lambda x, step, t: function(x, step))


def _differences(function: Callable[[Array, float], Any], x: Array, t: float, step: float) -> Array:
    rises = []
    for axis, coordinate in enumerate(x.tolist()):
        h = step * max(abs(coordinate), 1.0)
        ahead = x.astype(float)
        behind = x.astype(float)
        ahead[axis] = coordinate + h
        behind[axis] = coordinate - h
        rises.append((function(ahead, t) - function(behind, t)) / (2 * h))
    return np.array(rises)


def _second_differences(value: Callable[[Array, float], float], x: Array, t: float) -> Array:
    """The Hessian from d^2 + d + 1 values, where differences of differences would take 4 d^2."""
    steps = 1e-4 * np.maximum(np.abs(x), 1.0)
    moves = np.diag(steps)
    middle = value(x.astype(float), t)

    def bend(move: Array) -> float:
        return (value(x + move, t) - middle) + (value(x - move, t) - middle)

    bends = np.diag([bend(move) for move in moves])
    for a in range(len(x)):
        for b in range(a):
            bends[a, b] = bends[b, a] = (bend(moves[a] + moves[b]) - bends[a, a] - bends[b, b]) / 2
    return bends / steps / steps[:, None]


class Function(Extensible):
    """A scalar function `f(x, t)` or `f(x)` of a 1-D array. Two of them can be added with `+`.

    Args:
        value: the function. It must be finite everywhere; give a set as a constraint instead.
        gradient: its gradient, or any subgradient at a kink. By default from central differences, good to about 1e-10.
        hessian: its Hessian. By default from central differences, good to about 1e-6.
        prox: `prox(v, step)` or `prox(v, step, t)`, the minimiser of f(x) + |x - v|^2 / (2 step). `ADMM` uses it.
            For a smooth cost plus a term with kinks, write `smooth + Function(term, prox=...)`.
    """

    def __init__(
        self,
        value: Callable[..., Any],
        gradient: Callable[..., Any] | None = None,
        hessian: Callable[..., Any] | None = None,
        prox: Callable[..., Any] | None = None,
    ) -> None:
        self._value = _with_time(value)
        self._gradient = None if gradient is None else _with_time(gradient)
        self._hessian = None if hessian is None else _with_time(hessian)
        self._prox = None if prox is None else _with_time(prox, 2)

    @property
    def terms(self) -> list["Function"]:
        """The functions that were added to make this one."""
        return [self]

    @property
    def has_prox(self) -> bool:
        """Whether it was given a `prox`."""
        return self._prox is not None

    def gradient_noise(self, x: Array, t: float) -> Array:
        """How far rounding may put each entry of `gradient` off, (d,); 0 where it was given."""
        if self._gradient is not None:
            return np.zeros(len(x))
        return np.finfo(float).eps * abs(self.value(x, t)) / (_GRADIENT_STEP * np.maximum(np.abs(x), 1.0))

    def __add__(self, other: "Function | Callable[..., Any]") -> "Function":
        return total([self, as_function(other)])

    __radd__ = __add__

    def value(self, x: Array, t: float) -> float:
        """f at the point `x` and the time `t`, in seconds."""
        value = self._value(x, t)
        return value if isinstance(value, float) else np.asarray(value, dtype=float).item()

    def gradient(self, x: Array, t: float) -> Array:
        """The gradient by `x`, (d,), at the time `t`."""
        if self._gradient is None:
            return _differences(self.value, x, t, _GRADIENT_STEP)
        return np.asarray(self._gradient(x, t), dtype=float).reshape(len(x))

    def subgradient(self, x: Array, t: float) -> Array:
        """The gradient, from differences so short that they seldom straddle a kink."""
        return _differences(self.value, x, t, 2e-9) if self._gradient is None else self.gradient(x, t)

    def hessian(self, x: Array, t: float) -> Array:
        """The Hessian by `x`, (d, d), at the time `t`."""
        if self._hessian is not None:
            return np.asarray(self._hessian(x, t), dtype=float).reshape(len(x), len(x))
        if self._gradient is None:
            return _second_differences(self.value, x, t)
        rough = _differences(self.gradient, x, t, 1e-4)
        return (rough + rough.T) / 2

    def prox(self, v: Array, step: float, t: float) -> Array:
        """The minimiser of f(x, t) + |x - v|^2 / (2 step)."""
        if self._prox is None:
            raise ProblemError("this function was given no prox")
        return np.asarray(self._prox(v, step, t), dtype=float).reshape(len(v))

    def check(self, x: Array, t: float, label: str) -> None:
        """Raise unless the function and its gradient are finite and well shaped at `x`, and its prox is its own."""
        try:
            finite = np.isfinite(self.value(x, t)) and np.isfinite(self.gradient(x, t)).all()
        except (TypeError, ValueError, IndexError) as error:
            raise ProblemError(f"{label} must map a point of {len(x)} numbers to one number: {error}") from error
        if not finite:
            raise ProblemError(f"{label} is not finite at x = {x.tolist()}, t = {t:g}")
        for term in self.terms:
            if term.has_prox:
                term._check_prox(x, t, label)

    def _check_prox(self, x: Array, t: float, label: str) -> None:
        v = x + 1.5 * np.cos(1.0 + np.arange(len(x)))
        step = 0.5
        try:
            point = self.prox(v.copy(), step, t)
        except (TypeError, ValueError, IndexError) as error:
            raise ProblemError(f"the prox of {label} must map (v, step) to {len(x)} numbers: {error}") from error
        nudges = 0.02 * np.vstack([np.zeros(len(x)), np.eye(len(x)), -np.eye(len(x))])
        own, *near = (self.value(p, t) + np.sum((p - v) ** 2) / (2 * step) for p in point + nudges)
        if not np.isfinite([own, *near]).all() or min(near) < own - 1e-9 * abs(own):
            raise ProblemError(
                f"the prox of {label} does not minimise f(x) + |x - v|^2 / (2 step) for a finite f. If it belongs to "
                "one term alone, write smooth + Function(term, prox=...); if it projects, give the set as a constraint"
            )


class Quadratic(Function):
    """x' hessian x / 2 + linear . x + constant. A problem made of these alone runs batched, and far faster.

    Args:
        hessian: a symmetric positive semidefinite matrix, its diagonal, or one number for the whole diagonal.
        linear: a vector, or one number for every entry.
        constant: a number.

    Each may also be a function of time. A `linear` of shape (M, d) makes it a stack of M costs, which is how
    a `Task` states the costs of many drones at once.
    """

    def __init__(self, hessian: Signal, linear: Signal = 0.0, constant: Signal = 0.0) -> None:
        self._prox = None
        try:
            self._parts = [p if callable(p) else np.array(p, dtype=float) for p in (hessian, linear, constant)]
            matrix, vector, number = (at_time(part, 0.0) for part in self._parts)
        except (TypeError, ValueError) as error:
            raise ProblemError(f"a Quadratic takes numbers, or functions of time that return them: {error}") from None
        if not all(np.isfinite(part).all() for part in (matrix, vector, number)):
            raise ProblemError("a Quadratic has an entry that is not finite")
        self.stacked = vector.ndim == 2
        """Whether it holds a cost for each row of `linear`. Whoever takes it apart checks the shapes."""
        if not self.stacked:
            _check_quadratic(matrix, vector, number)

    @property
    def parts(self) -> tuple[Any, ...]:
        """`hessian`, `linear` and `constant`, each an array or the function of time that was given."""
        return tuple(self._parts)

    @classmethod
    def least_squares(cls, matrix: ArrayLike, target: Signal) -> Self:
        """|matrix @ x - target|^2 / 2. The target may be a function of time."""
        rows = np.atleast_2d(np.asarray(matrix, dtype=float))
        if at_time(target, 0.0).size != len(rows):
            raise ProblemError(f"least squares with {len(rows)} rows needs a target of {len(rows)} numbers")

        def linear(t: float) -> Array:
            return -at_time(target, t).ravel() @ rows

        def constant(t: float) -> float:
            return float(np.sum(at_time(target, t) ** 2) / 2)

        if callable(target):
            return cls(rows.T @ rows, linear, constant)
        return cls(rows.T @ rows, linear(0.0), constant(0.0))

    @property
    def moving(self) -> tuple[bool, bool]:
        """Whether the Hessian, and whether the linear term, is a function of time."""
        return callable(self._parts[0]), callable(self._parts[1])

    def linear(self, dim: int, t: float) -> Array:
        """The linear term at the time `t`, as a vector of `dim` numbers."""
        vector = at_time(self._parts[1], t)
        return vector if vector.ndim else np.full(dim, vector)

    def value(self, x: Array, t: float) -> float:
        return float(x @ (self.hessian(x, t) @ x / 2 + self.linear(len(x), t)) + at_time(self._parts[2], t).item())

    def gradient(self, x: Array, t: float) -> Array:
        return self.hessian(x, t) @ x + self.linear(len(x), t)

    subgradient = gradient

    def gradient_noise(self, x: Array, t: float) -> Array:
        return np.zeros(len(x))

    def hessian(self, x: Array, t: float) -> Array:
        matrix = at_time(self._parts[0], t)
        return matrix if matrix.ndim == 2 else np.diag(matrix if matrix.ndim else np.full(len(x), matrix))


def _check_quadratic(matrix: Array, vector: Array, number: Array) -> None:
    if matrix.ndim > 2 or vector.ndim > 1 or number.size != 1 or len({*matrix.shape, *vector.shape}) > 1:
        raise ProblemError(
            f"a Quadratic needs a square hessian, a vector of that size and one constant, "
            f"not shapes {matrix.shape}, {vector.shape} and {number.shape}"
        )
    square = matrix if matrix.ndim == 2 else np.diag(np.atleast_1d(matrix))
    room = 1e-9 * np.abs(square).max() + 1e-300
    try:
        np.linalg.cholesky(square + room * np.eye(len(square)))
    except np.linalg.LinAlgError:
        raise ProblemError("the hessian of a Quadratic must be positive semidefinite") from None
    if np.abs(square - square.T).max() > room:
        raise ProblemError("the hessian of a Quadratic must be symmetric")


class _Sum(Function):
    def __init__(self, terms: list[Function]) -> None:
        self._terms = terms
        self._prox = None

    @property
    def terms(self) -> list[Function]:
        return self._terms

    def value(self, x: Array, t: float) -> float:
        return sum(f.value(x, t) for f in self._terms)

    def gradient(self, x: Array, t: float) -> Array:
        return sum((f.gradient(x, t) for f in self._terms), np.zeros(len(x)))

    def gradient_noise(self, x: Array, t: float) -> Array:
        return sum((f.gradient_noise(x, t) for f in self._terms), np.zeros(len(x)))

    def subgradient(self, x: Array, t: float) -> Array:
        return sum((f.subgradient(x, t) for f in self._terms), np.zeros(len(x)))

    def hessian(self, x: Array, t: float) -> Array:
        return sum((f.hessian(x, t) for f in self._terms), np.zeros((len(x), len(x))))


def as_function(function: Function | Callable[..., Any]) -> Function:
    return function if isinstance(function, Function) else Function(function)


def total(functions: Iterable[Function]) -> Function:
    terms = [term for function in functions for term in function.terms]
    return terms[0] if len(terms) == 1 else _Sum(terms)


def is_quadratic(function: Function) -> bool:
    return all(isinstance(term, Quadratic) for term in function.terms)
