"""Flying an `optim.Algorithm` that a user hands over, as a class or as an instance."""

import copy
import inspect
from dataclasses import MISSING, fields, is_dataclass, replace
from functools import cache
from typing import Any, ClassVar

import numpy as np

from flockopt import optim
from flockopt.controllers.base.gains import attribute_gains
from flockopt.controllers.contract import Controller
from flockopt.controllers.optimizers.blocks import FixedRowsOptimizer
from flockopt.controllers.optimizers.networked import Optimizer
from flockopt.errors import InputError

_PROBLEMS = {
    "ConsensusProblem": ("consensus", "coupled"),
    "AllocationProblem": ("allocation",),
    "GraphQP": ("coupled",),
}


def gains_of(algorithm: optim.Algorithm) -> dict[str, Any]:
    """A dataclass's fields, or else the public attributes that it adds."""
    if is_dataclass(algorithm):
        return {field.name: getattr(algorithm, field.name) for field in fields(algorithm) if field.init}
    return attribute_gains(algorithm, optim.Algorithm)


def chosen_gains(algorithm: optim.Algorithm) -> dict[str, Any]:
    """The gains in which an instance differs from its class's defaults."""
    if is_dataclass(algorithm):
        defaults = {field.name: field.default for field in fields(algorithm)}
    else:
        defaults = attribute_gains(type(algorithm), optim.Algorithm)
    gains = gains_of(algorithm).items()
    return {name: value for name, value in gains if not np.array_equal(value, defaults.get(name, MISSING))}


class _Adapter(Optimizer):
    """Its gains are filled in by `prepare`, on a problem that is like the team's and known before take-off."""

    prototype: ClassVar[optim.Algorithm]
    thread_safe = False

    def default_gains(self) -> dict[str, Any]:
        return self._common_gains() | gains_of(self.prototype)

    @property
    def _printed(self) -> bool:
        return super()._printed if "form" in self._given else self.prototype.printed

    @classmethod
    def plain_algorithm(cls, **gains: Any) -> optim.Algorithm:
        if is_dataclass(cls.prototype):
            return replace(cls.prototype, **gains)
        algorithm = copy.copy(cls.prototype)
        vars(algorithm).update(gains)
        return algorithm

    def _make_algorithm(self) -> optim.Algorithm:
        algorithm = self.plain_algorithm(**{name: self.gains[name] for name in gains_of(self.prototype)})
        prepared = self._prepared(algorithm)
        if not isinstance(prepared, optim.Algorithm):
            raise InputError(f"{algorithm.name}.prepare must return the algorithm to run")
        self.gains |= gains_of(prepared)
        return prepared


def for_algorithm(algorithm: optim.Algorithm) -> type[Controller]:
    law = type(algorithm)
    solves = [kind for kind in law.solves if kind in _PROBLEMS]
    if len(solves) > 1 and "GraphQP" in solves:  # whose data are of another type
        solves.remove("GraphQP")
    if not (problems := tuple(dict.fromkeys(problem for kind in solves for problem in _PROBLEMS[kind]))):
        raise InputError(
            f"{law.__name__} cannot be flown: it must solve a ConsensusProblem, an AllocationProblem or a GraphQP"
        )
    body = {"method": law, "prototype": algorithm, "problems": problems, "__doc__": law.__doc__}
    return type(law.__name__, (_Adapter, FixedRowsOptimizer) if solves == ["GraphQP"] else (_Adapter,), body)


@cache
def for_algorithm_class(law: type[optim.Algorithm]) -> type[Controller]:
    if inspect.isabstract(law):
        raise InputError(f"{law.__name__} must define {' and '.join(sorted(law.__abstractmethods__))}")
    try:
        algorithm = law()
    except TypeError as error:
        raise InputError(f"give every gain of {law.__name__} a default, or pass an instance: {error}") from None
    return for_algorithm(algorithm)
