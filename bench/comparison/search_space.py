"""Proposing gains: from the ranges that a method declares, by Optuna's tree-structured Parzen estimator."""

import math
import warnings
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from numbers import Integral, Real
from typing import Any

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

from flockopt.controllers import Controller
from flockopt.errors import InputError, unknown

_RANDOM_TRIALS = 8  # before the estimator takes over
_LOGARITHMIC_FROM = 4  # the ratio of a range's ends


class SearchSpace:
    """`given` ranges replace the declared ones of the same name. A gain that is `fixed` is not searched."""

    def __init__(self, controller: Controller, given: Mapping[str, Any], fixed: Container[str]) -> None:
        gains = controller.gains
        declared = _declared(controller)
        if lacking := sorted(declared.keys() - gains.keys()):
            raise InputError(f"{type(controller).__name__}.gain_ranges: {unknown('gain', lacking[0], gains)}")
        self.ranges = {
            name: each for name, each in (declared | dict(given)).items() if name in gains and name not in fixed
        }
        found = {name: _distribution(name, bounds, gains[name]) for name, bounds in self.ranges.items()}
        self.distributions = {name: each for name, each in found.items() if each is not None}
        self._defaults = {name: gains[name] for name in self.distributions}

    def propose(self, history: Sequence[tuple[dict[str, Any], float]], count: int) -> list[dict[str, Any]]:
        """Gains to try after these gains and their losses. The same history gives the same answer."""
        with _quietly():
            sampler = optuna.samplers.TPESampler(
                n_startup_trials=_RANDOM_TRIALS, multivariate=True, constant_liar=True, seed=len(history)
            )
            study = optuna.create_study(sampler=sampler)
            for gains, loss in history:
                with suppress(TypeError, ValueError):  # a default may lie outside its range
                    trial = optuna.trial.create_trial(
                        params=self._defaults | gains, distributions=self.distributions, value=loss
                    )
                    study.add_trial(trial)
            asked = [study.ask(self.distributions).params for _ in range(count)]
        return [{name: self._rounded(name, value) for name, value in gains.items()} for gains in asked]

    def _rounded(self, name: str, value: Any) -> Any:
        bounds = self.distributions[name]
        if not isinstance(bounds, FloatDistribution):
            return value
        return min(max(float(f"{value:.3g}"), bounds.low), bounds.high)


def _declared(controller: Controller) -> dict[str, Any]:
    """By the algorithm or the `DroneController` that it runs, and by itself. It may hide a built-in method's gains."""
    ranges: dict[str, Any] = {}
    for owner in (*(getattr(controller, part, None) for part in ("method", "algorithm", "law")), controller):
        own = getattr(owner, "gain_ranges", {})
        if not isinstance(own, Mapping):
            raise InputError(f"gain_ranges must be a dict from each gain's name to its range, not {own!r}")
        built_in = getattr(owner, "__module__", "").startswith("flockopt.")
        ranges |= {name: bounds for name, bounds in own.items() if name in controller.gains or not built_in}
    return ranges


def _distribution(name: str, bounds: Any, default: Any) -> BaseDistribution | None:
    """None for a factor of a default that is not in use."""
    if _is_number(bounds) and bounds > 1:
        if not _is_number(default) or not default:
            return None
        low, high = sorted((default / bounds, default * bounds))
        bounds = (math.ceil(low), math.floor(high)) if isinstance(default, Integral) else (float(low), float(high))
    if isinstance(bounds, list | tuple) and len(bounds) > 1:
        if len(bounds) > 2 or not all(map(_is_number, bounds)):
            return CategoricalDistribution(bounds)
        low, high = bounds
        if low < high:
            kind = IntDistribution if all(isinstance(x, Integral) for x in (low, high, default)) else FloatDistribution
            return kind(low, high, log=low > 0 and high >= _LOGARITHMIC_FROM * low)
    raise InputError(
        f"the range of {name} must be a factor above 1, a rising pair of numbers or a list of choices, not {bounds!r}"
    )


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


@contextmanager
def _quietly() -> Iterator[None]:
    before = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore", category=optuna.exceptions.ExperimentalWarning):
            yield
    finally:
        optuna.logging.set_verbosity(before)
