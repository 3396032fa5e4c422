"""The picture of a flight: paths from above, errors and clearance.

Internal: `scripts` may use the names in `__all__`.
"""

from pathlib import Path
from typing import Any

import numpy as np

from flockopt.bench.flights.rollout import Rollout
from flockopt.envs.rendering.marks import PALETTE
from flockopt.errors import InputError, unknown
from flockopt.files import atomic, check_writable

__all__ = ["check_plot_path"]


_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_MOST_POINTS = 3000  # of one path
_OBSTACLE = "#7b8494"
_ABOVE: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "frameon": False, "borderaxespad": 0}


def check_plot_path(path: str | Path) -> Path:
    if (suffix := Path(path).suffix.lower()) not in _SUFFIXES:
        raise InputError(f"cannot write {path}: {unknown('plot type', suffix, _SUFFIXES)}")
    return check_writable(path)


def save_plot(rollout: Rollout, path: str | Path) -> None:
    """Write the picture of `rollout` to `path`, as a PNG, PDF, SVG or JPEG file."""
    from matplotlib.figure import Figure

    path, time, metrics = check_plot_path(path), rollout["time"], rollout.metrics
    figure = Figure(figsize=(11.5, 5.6), layout="constrained")
    axes = figure.subplot_mosaic([["above", "error"], ["above", "clearance"]], width_ratios=(1.15, 1))
    _draw_paths(axes["above"], rollout)
    for key, label in (("slot_error", "slot"), ("center_error", "centre")):
        axes["error"].semilogy(time, np.maximum(rollout[key], 1e-6), label=label, linewidth=1.2)
    axes["error"].set(ylabel="error (m)")
    axes["error"].legend(ncols=2, **_ABOVE)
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
    from matplotlib.collections import EllipseCollection, LineCollection
    from matplotlib.lines import Line2D

    stride = len(rollout) // _MOST_POINTS + 1
    drones, targets = (
        rollout[key][[*range(0, len(rollout), stride), -1], :, :2] for key in ("position", "target_position")
    )
    size, goals_move = drones.shape[1], bool(np.ptp(targets, axis=0).any())
    # Drones with a goal each are told apart by colour; a team that follows moving targets is one.
    own_goals = not goals_move and targets.shape[1] == size
    colors = [PALETTE[i % len(PALETTE) if own_goals else 0] for i in range(size)]
    width, dot = (1.5, 36) if size <= 8 and own_goals else (0.9, 22) if size <= 64 else (0.4, 5)
    _draw_obstacles(axes, rollout, stride)
    axes.add_collection(LineCollection(list(targets.swapaxes(0, 1)), colors="tab:red", linewidths=0.5, alpha=0.35))
    axes.add_collection(LineCollection(list(drones.swapaxes(0, 1)), colors=colors, linewidths=width, alpha=0.85))
    axes.scatter(*drones[0].T, dot, "white", edgecolors=colors, linewidths=1.1, zorder=3)
    axes.scatter(*targets[-1].T, 3.5 * dot, colors if own_goals else "tab:red", marker="*", linewidths=0, zorder=4)
    hull = 2 * rollout.scenario.drones.radius
    hulls = {"units": "xy", "offsets": drones[-1], "offset_transform": axes.transData}
    axes.add_collection(EllipseCollection(hull, hull, 0, facecolors=colors, alpha=0.35, **hulls))
    axes.scatter(*drones[-1].T, 0.45 * dot, colors, edgecolors="0.1", linewidths=0.5, zorder=5)
    ink = "0.3" if own_goals else PALETTE[0]
    legend = [
        Line2D([], [], linestyle="", marker="o", color=ink, markerfacecolor="white", label="start"),
        Line2D([], [], linestyle="", marker="o", color=ink, markersize=4, label="end"),
        Line2D([], [], linestyle="", marker="*", color=ink if own_goals else "tab:red", markersize=9, label="target"),
    ]
    if goals_move:
        center = rollout["optimal_position"][::stride, :, :2].mean(axis=1)
        legend += axes.plot(*center.T, "k--", linewidth=1.1, label="optimum's centre")
    if rollout.contacts:
        steps = np.searchsorted(rollout["time"], [contact.time for contact in rollout.contacts]).clip(
            0, len(rollout) - 1
        )
        places = rollout["position"][steps, [contact.drone for contact in rollout.contacts], :2]
        legend += axes.plot(*places.T, "kx", markersize=10, zorder=6, label="contact")
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.margins(0.03)
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(handles=legend, ncols=len(legend), handletextpad=0.3, columnspacing=1.2, **_ABOVE)


def _draw_obstacles(axes: Any, rollout: Rollout, stride: int) -> None:
    """Where they end. Those wholly above or below the drones' heights are only outlined."""
    from matplotlib.collections import LineCollection, PatchCollection
    from matplotlib.patches import Circle, Rectangle

    scenario, centers, heights = rollout.scenario, rollout["obstacle_position"], rollout["position"][..., 2]
    low, high = heights.min() - scenario.drones.radius, heights.max() + scenario.drones.radius
    solid: list[Any] = []
    outlined: list[Any] = []
    for obstacle, (x, y, z) in zip(scenario.obstacles, centers[-1], strict=True):
        radius = obstacle.radius or 0.0
        length, width, height = obstacle.size or (0.0, 0.0, np.inf if obstacle.shape == "cylinder" else 2 * radius)
        shape = Rectangle((x - length / 2, y - width / 2), length, width) if obstacle.size else Circle((x, y), radius)
        (solid if low < z + height / 2 and z - height / 2 < high else outlined).append(shape)
    if fence := scenario.conditions.geofence:
        (left, bottom), (right, top) = fence[0][:2], fence[1][:2]
        outlined.append(Rectangle((left, bottom), right - left, top - bottom))
    # An edge of the same colour closes the seams between neighbouring boxes.
    axes.add_collection(PatchCollection(solid, facecolors=_OBSTACLE, edgecolors=_OBSTACLE, linewidths=0.4))
    axes.add_collection(PatchCollection(outlined, facecolors="none", edgecolors=_OBSTACLE, linestyles="--"))
    paths = centers[::stride, np.ptp(centers, axis=0).any(axis=1), :2].swapaxes(0, 1)
    axes.add_collection(LineCollection(list(paths), colors=_OBSTACLE, linestyles=":"))
