"""Errors against time, as the few numbers that the journal keeps of each episode."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.team import CONTROL_RATE

KEY = "error_curves"
"""In an episode's row: the `period` in seconds, and under each error's name its RMS over one period after another."""
CHARTED = ("reference_error", "disagreement", "slot_error")
_POINTS = 60


def thinned(series: Mapping[str, Array], duration: float) -> dict[str, Any]:
    """What an episode's row gains from its errors at each step. A period with a gap has no value."""
    width = math.ceil(duration * CONTROL_RATE / _POINTS)
    curves = {}
    for name in (name for name in CHARTED if name in series):
        values = np.asarray(series[name], float)
        means = np.sqrt(np.mean(np.square(values[: len(values) // width * width].reshape(-1, width)), axis=1))
        if np.isfinite(means).any():
            curves[name] = [float(f"{mean:.3g}") if np.isfinite(mean) else None for mean in means]
    return {KEY: {"period": width / CONTROL_RATE, **curves}} if curves else {}


def quartiles(episodes: Sequence[Mapping[str, Any]], name: str) -> tuple[Array, Array] | None:
    """The times (T,) and the quartiles (3, T) of one error, over those of a cell's episodes that last so long."""
    if not (kept := [row[KEY] for row in episodes if name in row.get(KEY, ())]):
        return None
    table = np.full((len(kept), max(len(curves[name]) for curves in kept)), np.nan)
    for values, curves in zip(table, kept, strict=True):
        values[: len(curves[name])] = np.array(curves[name], float)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a time at which none has a value
        return kept[0]["period"] * (np.arange(table.shape[1]) + 0.5), np.nanquantile(table, [0.25, 0.5, 0.75], axis=0)
