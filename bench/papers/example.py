"""The outcome of one example, and its figure."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from flockopt import optim
from flockopt.arrays import Array
from flockopt.files import atomic

_COLUMNS = 3


def solve(*arguments: Any, **options: Any) -> optim.Result:
    """An example is judged against its own reference and tolerance, so `solve` need not warn about its own."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* has not converged", RuntimeWarning)
        return optim.solve(*arguments, **options)


@dataclass
class Example:
    title: str
    result: optim.Result
    settled: float
    """The error is the largest from this time on."""
    tolerance: float = 1e-3
    reference: Array | None = None
    """What the method should converge to, (T, N, d) or (T, 1, d), where that is not the optimum."""
    panels: dict[str, Array] = field(default_factory=dict)
    """Further curves to draw, each (T, ...)."""
    clock: str = "time (s)"
    decays: dict[str, dict[str, Array]] = field(default_factory=dict)
    """Panels of labelled curves on a log scale, each (T,)."""
    step: float = 0.01
    """Seconds, or 1 for a method that counts iterations."""

    def errors(self) -> Array:
        return self.result.error if self.reference is None else np.abs(self.result.x - self.reference).max(axis=(1, 2))

    def summary(self, name: str) -> dict[str, Any]:
        window = self.result.time >= min(self.settled, self.result.time[-1]) - 1e-9
        error = float(self.errors()[window].max())
        return {
            "name": name,
            "title": self.title,
            "error": error,
            "tolerance": self.tolerance,
            "passed": self.result.status == "ok" and error <= self.tolerance,
            "distance_to_optimum": float(self.result.error[window].max()),
            "window": [self.settled, float(self.result.time[-1])],
            "final": self.result.x[-1].tolist(),
            "step": self.step,
        }

    def draw(self, path: Path, beside: "Example | None" = None) -> None:
        """`beside` adds the error of another run of the same example."""
        from matplotlib.figure import Figure

        time = self.result.time
        x = self.result.x
        count = 2 + len(self.panels) + len(self.decays)
        columns = 2 if count == 4 else min(count, _COLUMNS)
        rows = -(-count // columns)
        figure = Figure(figsize=(4.4 * columns, 3.4 * rows), layout="constrained")
        states, errors, *others = (figure.add_subplot(rows, columns, k + 1) for k in range(count))
        states.plot(time, x.reshape(len(time), -1), linewidth=1)
        states.plot(time, self.result.optimum.reshape(len(time), -1), "k--", linewidth=0.8)
        states.set_title("states (dashed: optimum)")
        errors.semilogy(time, np.maximum(self.errors(), 1e-12), label="to the reference")
        if self.reference is not None:
            errors.semilogy(time, np.maximum(self.result.error, 1e-12), label="to the true optimum")
        if beside is not None and beside.result.time[-1] <= 1.01 * time[-1]:
            errors.semilogy(beside.result.time, np.maximum(beside.errors(), 1e-12), label="our form, to the reference")
        errors.plot([self.settled, time[-1]], [self.tolerance] * 2, "k:", label="tolerance")
        errors.set_title("largest error")
        errors.legend(fontsize="small")
        for axes, (title, values) in zip(others, self.panels.items(), strict=False):
            axes.plot(time, values.reshape(len(time), -1), linewidth=1)
            axes.set_title(title)
        for axes, (title, curves) in zip(others[len(self.panels) :], self.decays.items(), strict=True):
            for k, (label, values) in enumerate(curves.items()):  # curves may coincide
                axes.semilogy(time[: len(values)], np.maximum(values, 1e-12), "--" if k % 2 else "-", label=label)
            axes.set_title(title)
            if len(curves) > 1:
                axes.legend(fontsize="small")
        figure.supxlabel(self.clock)
        figure.suptitle(self.title + (f", as printed with a step of {self.step:g} s" if beside is not None else ""))
        with atomic(path) as scratch:
            figure.savefig(scratch, dpi=110)
