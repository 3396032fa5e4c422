"""Several runs of `solve` in one figure."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from flockopt.errors import ProblemError
from flockopt.optim._solve import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FLOOR = 1e-16  # what a logarithmic axis shows in place of zero


def plot(results: Mapping[str, Result] | Sequence[Result] | Result) -> "Figure":
    """A matplotlib figure that compares runs: the error over time and over the bytes sent, and the `violation`.

    `results` is a dict from labels to results of `solve`, or a list, which is labelled by its algorithms' names.
    """
    from matplotlib.figure import Figure

    given = [results] if isinstance(results, Result) else results
    runs = list(given.values() if isinstance(given, Mapping) else given)
    if not runs or not all(isinstance(run, Result) for run in runs):
        raise ProblemError("plot needs one or more results of optim.solve")
    labels = (
        list(given) if isinstance(given, Mapping) else [run.algorithm.name if run.algorithm else "" for run in runs]
    )
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    over_time, over_bytes, violation = figure.subplots(1, 3)
    for k, (label, run) in enumerate(zip(labels, runs, strict=True)):
        name = label if labels.count(label) == 1 else f"{label} ({labels[: k + 1].count(label)})"
        error = np.maximum(run.error, _FLOOR)
        over_time.plot(run.time, error, label=name if run.status == "ok" else f"{name}: {run.status}")
        over_bytes.plot(run.bytes_sent / 1e3, error)
        violation.plot(run.time, np.maximum(run.violation, _FLOOR))
    over_time.set(xlabel="time (s)", ylabel="largest error", yscale="log")
    over_bytes.set(xlabel="sent by all agents (kB)", ylabel="largest error", yscale="log")
    violation.set(xlabel="time (s)", ylabel="disagreement or violation", yscale="log")
    figure.legend(loc="outside right upper", frameon=False)
    return figure
