"""The picture of a flight: paths from above, errors and clearance.

Internal: `scripts` may use the names in `__all__`.
"""

from pathlib import Path
from typing import Any

import numpy as np

from flockopt.bench.flights.rollout import Rollout
from flockopt.errors import InputError, unknown
from flockopt.files import atomic, check_writable

__all__ = ["check_plot_path"]


_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_MOST_POINTS = 3000  # of one path


def check_plot_path(path: str | Path) -> Path:
    if (suffix := Path(path).suffix.lower()) not in _SUFFIXES:
        raise InputError(f"cannot write {path}: {unknown('plot type', suffix, _SUFFIXES)}")
    return check_writable(path)


def save_plot(rollout: Rollout, path: str | Path) -> None:
    """Write a PNG, PDF, SVG or JPEG file."""
    from matplotlib.figure import Figure

    path, time, metrics = check_plot_path(path), rollout["time"], rollout.metrics
    figure = Figure(figsize=(11.5, 5.6), layout="constrained")
    axes = figure.subplot_mosaic([["above", "error"], ["above", "clearance"]], width_ratios=(1.15, 1))
    _draw_paths(axes["above"], rollout)
    for key, label in (("slot_error", "slot"), ("center_error", "centre")):
        axes["error"].semilogy(time, np.maximum(rollout[key], 1e-6), label=label, linewidth=1.2)
    axes["error"].set(ylabel="error (m)")
    axes["error"].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, borderaxespad=0)
    axes["clearance"].plot(time, rollout["clearance"], color="tab:green", linewidth=1.2)
    axes["clearance"].set(xlabel="time (s)", ylabel="least clearance (m)")
    axes["clearance"].axhline(0, color="tab:red", linewidth=0.8)
    for contact in rollout.contacts:
        axes["clearance"].axvline(contact.time, color="tab:red", linestyle=":")
    for name in ("error", "clearance"):
        axes[name].grid(alpha=0.3)
    outcome = metrics["first_contact"] or f"no contact, least clearance {100 * metrics['min_clearance']:.1f} cm"
    figure.suptitle(f"{Path(rollout.settings['controller']).name}: {outcome}", parse_math=False)
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=110)


def _draw_paths(axes: Any, rollout: Rollout) -> None:
    from matplotlib.patches import Circle, Rectangle

    stride = len(rollout) // _MOST_POINTS + 1
    drones, targets, obstacles = (
        rollout[key][::stride] for key in ("position", "target_position", "obstacle_position")
    )
    for k, obstacle in enumerate(rollout.scenario.obstacles):
        x, y, _ = rollout["obstacle_position"][-1, k]
        if size := obstacle.size:
            axes.add_patch(Rectangle((x - size[0] / 2, y - size[1] / 2), size[0], size[1], color="0.65"))
        else:
            axes.add_patch(Circle((x, y), obstacle.radius or 0.0, color="0.65"))
        axes.plot(*obstacles[:, k, :2].T, color="0.65", linestyle=":")
    if fence := rollout.scenario.conditions.geofence:
        corner, size = fence[0][:2], tuple(np.subtract(fence[1][:2], fence[0][:2]))
        axes.add_patch(Rectangle((corner[0], corner[1]), size[0], size[1], fill=False, linestyle="--"))
    axes.plot(targets[..., 0], targets[..., 1], color="tab:red", linewidth=0.5, alpha=0.35)
    axes.plot(drones[..., 0], drones[..., 1], color="tab:blue", linewidth=0.8, alpha=0.8)
    axes.plot(
        *rollout["optimal_position"][::stride, :, :2].mean(axis=1).T, "k--", linewidth=1.1, label="optimum's centre"
    )
    axes.plot(*drones[0, :, :2].T, "o", color="tab:blue", markerfacecolor="white", markersize=4, label="start")
    axes.plot(*rollout["position"][-1, :, :2].T, "o", color="tab:blue", markersize=5, label="drones")
    axes.plot(*rollout["target_position"][-1, :, :2].T, "*", color="tab:red", label="targets")
    for contact in rollout.contacts:
        step = min(int(np.searchsorted(rollout["time"], contact.time)), len(rollout) - 1)
        axes.plot(*rollout["position"][step, contact.drone, :2], "kx", markersize=10)
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(loc="best", fontsize="small")
