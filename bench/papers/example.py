"""The outcome of one example, and its figure."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.files import atomic
from flockopt.optim import Result


@dataclass
class Example:
    title: str
    result: Result
    settled: float
    """The error is the largest from this time on."""
    tolerance: float = 1e-3
    reference: Array | None = None
    """What the method should converge to, (T, N, d) or (T, 1, d), where that is not the optimum."""
    panels: dict[str, Array] = field(default_factory=dict)
    """Further curves to draw, each (T, ...)."""
    clock: str = "time (s)"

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
        }

    def draw(self, path: Path) -> None:
        from matplotlib.figure import Figure

        time, x = self.result.time, self.result.x
        figure = Figure(figsize=(4.2 * (2 + len(self.panels)), 3.6), layout="constrained")
        states, errors, *others = figure.subplots(1, 2 + len(self.panels))
        states.plot(time, x.reshape(len(time), -1), linewidth=1)
        states.plot(time, self.result.optimum.reshape(len(time), -1), "k--", linewidth=0.8)
        states.set_title("states (dashed: optimum)")
        errors.semilogy(time, np.maximum(self.errors(), 1e-12), label="to the reference")
        if self.reference is not None:
            errors.semilogy(time, np.maximum(self.result.error, 1e-12), label="to the true optimum")
        errors.plot([self.settled, time[-1]], [self.tolerance] * 2, "k:", label="tolerance")
        errors.set_title("largest error")
        errors.legend()
        for axes, (title, values) in zip(others, self.panels.items(), strict=True):
            axes.plot(time, values.reshape(len(time), -1), linewidth=1)
            axes.set_title(title)
        figure.supxlabel(self.clock)
        figure.suptitle(self.title)
        with atomic(path) as scratch:
            figure.savefig(scratch, dpi=110)
