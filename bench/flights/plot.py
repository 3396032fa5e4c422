"""Writing the picture of a flight.

Internal: `scripts` may use the names in `__all__`.
"""

from pathlib import Path
from typing import TYPE_CHECKING

from flockopt.bench.flights.rollout import Rollout
from flockopt.envs.rendering.layers import Layers
from flockopt.errors import InputError, unknown
from flockopt.files import atomic, check_writable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["check_plot_path"]


_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def check_plot_path(path: str | Path) -> Path:
    if (suffix := Path(path).suffix.lower()) not in _SUFFIXES:
        raise InputError(f"cannot write {path}: {unknown('plot type', suffix, _SUFFIXES)}")
    return check_writable(path)


def save_plot(rollout: Rollout, path: str | Path, *, layers: Layers = ()) -> "Figure":
    """Write `rollout.plot(layers)` to `path`, as a PNG, PDF, SVG or JPEG file, and return the figure."""
    path = check_plot_path(path)
    figure = rollout.plot(layers)
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=110)
    return figure
