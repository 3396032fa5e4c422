"""The picture of a flight: paths from above, and the errors, clearance and heights over time."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import PathPatch, Rectangle
from matplotlib.path import Path as Outline

from flockopt.arrays import Array
from flockopt.bench.flights.figures import Picture
from flockopt.envs import Contact, Scenario
from flockopt.envs.rendering.colors import TARGET, drone_colors
from flockopt.envs.rendering.drone_model import FRAME_COLOR, drone_model, drone_radii, magnified, placed
from flockopt.envs.rendering.layers import Moment, dots, overlay, target_colors, targets_are_owned
from flockopt.envs.rendering.scenery import PlanView

Arrays = Mapping[str, Array]
_MOST_POINTS = 3000  # of one path
_OBSTACLE = "#7b8494"
_LOW_OBSTACLE = "#ddd6ca"
_MOST_VECTORS = 20_000  # triangles; more are drawn as pixels, even in a PDF
_MOST_MODELS = 64  # drones; a larger team is drawn as dots
_ABOVE: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "frameon": False, "borderaxespad": 0}


def flight_figure(
    arrays: Arrays, end: Moment, plan: PlanView, layers: set[str], contacts: Sequence[Contact], controller: str
) -> Figure:
    """`layers` are drawn as they are at the `end`."""
    panels = ["error"] if np.isfinite(arrays["slot_error"]).any() else []
    if end.insight.coverage is not None:
        panels.append("coverage")
    panels.append("clearance")
    if "heights" in layers:
        panels.append("height")
    figure = Picture(11.5, 5.6)
    axes = figure.subplot_mosaic([["above", name] for name in panels], width_ratios=(1.15, 1))
    _draw_obstacles(axes["above"], arrays, end.scenario, plan)
    _draw_from_above(axes["above"], arrays, end, layers, contacts)
    for name in panels:
        _PANELS[name](axes[name], arrays)
        axes[name].grid(alpha=0.3)
    for contact in contacts:
        axes["clearance"].axvline(contact.time, color="tab:red", linestyle=":")
    axes[panels[-1]].set(xlabel="time (s)")
    least_clearance = arrays["clearance"].min()
    outcome = str(contacts[0]) if contacts else f"no contact, least clearance {100 * least_clearance:.1f} cm"
    figure.suptitle(f"{Path(controller).name}: {outcome}", parse_math=False)
    return figure


def _draw_errors(axes: Any, arrays: Arrays) -> None:
    axes.semilogy(arrays["time"], np.maximum(arrays["slot_error"], 1e-6), "k", label="slot", linewidth=1.2)
    axes.semilogy(arrays["time"], np.maximum(arrays["center_error"], 1e-6), "0.6", label="centre", linewidth=1.2)
    axes.set(ylabel="error (m)")
    axes.legend(ncols=2, **_ABOVE)


def _draw_coverage(axes: Any, arrays: Arrays) -> None:
    axes.plot(arrays["time"], 100 * arrays["coverage"], color=TARGET, linewidth=1.2)
    axes.set(ylabel="targets in sight (%)", ylim=(-4, 104))


def _draw_clearance(axes: Any, arrays: Arrays) -> None:
    axes.plot(arrays["time"], arrays["clearance"], "k", linewidth=1.2)
    axes.set(ylabel="least clearance (m)")
    axes.axhline(0, color="tab:red", linewidth=0.8)


def _draw_heights(axes: Any, arrays: Arrays) -> None:
    steps = _steps(arrays)
    heights = arrays["position"][steps, :, 2].T
    lines = np.stack(np.broadcast_arrays(arrays["time"][steps], heights), axis=2)
    axes.add_collection(LineCollection(list(lines), colors=drone_colors(np.arange(len(lines))), linewidths=1.0))
    axes.autoscale_view()
    axes.set(ylabel="height (m)")


_PANELS = {"error": _draw_errors, "coverage": _draw_coverage, "clearance": _draw_clearance, "height": _draw_heights}


def _steps(arrays: Arrays) -> list[int]:
    length = len(arrays["time"])
    return [*range(0, length, length // _MOST_POINTS + 1), length - 1]


def _draw_from_above(axes: Any, arrays: Arrays, end: Moment, layers: set[str], contacts: Sequence[Contact]) -> None:
    scenario = end.scenario
    dot = 36 if scenario.num_drones <= 8 else 22 if scenario.num_drones <= _MOST_MODELS else 5
    legend = _draw_drones(axes, arrays, scenario, layers, dot) + _draw_targets(axes, arrays, scenario, dot)
    extent = np.ptp(arrays["position"][..., :2], axis=(0, 1)).max()
    for strokes in overlay(end._replace(dot=max(extent, 1.0) / 150), layers - {"heights"}).values():
        style: dict[str, Any] = {"linewidths": 0.8 * strokes.width, "alpha": strokes.opacity, "zorder": 3.5}
        axes.add_collection(LineCollection(list(strokes.segments[..., :2]), colors=strokes.colors, **style))
    for points, colors, size in dots(end.insight, layers, arrays["position"][..., 2].max() + 0.1).values():
        axes.scatter(*points[:, :2].T, size**2 / 2, colors, linewidths=0, zorder=1.5, rasterized=True)
    if contacts:
        steps = np.searchsorted(arrays["time"], [contact.time for contact in contacts]).clip(0, len(arrays["time"]) - 1)
        places = arrays["position"][steps, [contact.drone for contact in contacts], :2]
        legend += axes.plot(*places.T, "kx", markersize=10, zorder=6, label="contact")
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.margins(0.03)
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(handles=legend, ncols=len(legend), handletextpad=0.3, columnspacing=1.2, **_ABOVE)


def _draw_drones(axes: Any, arrays: Arrays, scenario: Scenario, layers: set[str], dot: float) -> list[Any]:
    """Returns the legend's entries."""
    paths = arrays["position"][_steps(arrays), :, :2]
    colors = drone_colors(np.arange(paths.shape[1]))
    if "trails" in layers:
        width = np.sqrt(dot) / 5
        axes.add_collection(LineCollection(list(paths.swapaxes(0, 1)), colors=colors, linewidths=width, alpha=0.8))
    axes.scatter(*paths[0].T, dot, "white", edgecolors=colors, linewidths=1.1, zorder=3)
    if len(colors) <= _MOST_MODELS:
        _draw_models(axes, arrays, scenario, colors)
    else:
        axes.scatter(*paths[-1].T, 0.6 * dot, color=colors, edgecolors="0.1", linewidths=0.5, zorder=5)
    if "numbers" in layers:
        halo = [patheffects.withStroke(linewidth=2, foreground="white")]
        style = {"textcoords": "offset points", "fontsize": 9, "zorder": 7, "path_effects": halo}
        for k, (place, color) in enumerate(zip(paths[-1], colors, strict=True)):
            axes.annotate(str(k), place, (7, 7), color=0.8 * color, **style)
    return [
        Line2D([], [], linestyle="", marker="o", color="0.3", markerfacecolor="white", label="start"),
        Line2D([], [], linestyle="", marker="X", color="0.3", markersize=6, label="end"),
    ]


def _draw_models(axes: Any, arrays: Arrays, scenario: Scenario, colors: Array) -> None:
    """The drones as they ended, at their own size unless that is too small to see."""
    extent = max(*axes.dataLim.size.clip(0), *np.ptp(arrays["position"][..., :2], axis=(0, 1)), 1.0)
    radii = magnified(drone_radii(scenario), extent / 55)
    for part, own in zip(drone_model()[::-1], (colors, np.tile(FRAME_COLOR, (len(colors), 1))), strict=True):
        copies = placed(part, arrays["position"][-1], arrays["orientation"][-1], radii)[..., :2]
        ink = np.repeat(own, len(part), axis=0)
        style: dict[str, Any] = {"facecolors": ink, "edgecolors": ink, "linewidths": 0.1, "zorder": 5}
        axes.add_collection(PolyCollection(list(copies.reshape(-1, 3, 2)), **style))


def _draw_targets(axes: Any, arrays: Arrays, scenario: Scenario, dot: float) -> list[Any]:
    """Their paths while they are present, and a star for those that are there at the end."""
    steps = _steps(arrays)
    paths = arrays["target_position"][steps, :, :2].astype(float)
    if not paths.size:
        return []
    if "target_present" in arrays:
        paths[~arrays["target_present"][steps].astype(bool)] = np.nan
    jumps = np.linalg.norm(np.diff(paths, axis=0), axis=2)
    moving = bool((jumps > 0).any())
    lines = paths.copy()
    lines[1:][jumps > 10 * scenario.drones.max_speed * np.diff(arrays["time"][steps])[:, None]] = np.nan  # a new goal
    axes.add_collection(LineCollection(list(lines.swapaxes(0, 1)), colors=[TARGET], linewidths=0.5, alpha=0.35))
    colors = target_colors(scenario, paths.shape[1])
    axes.scatter(*paths[-1].T, 3.5 * dot, color=colors, marker="*", linewidths=0, zorder=4)
    ink = "0.3" if targets_are_owned(scenario) else TARGET
    legend = [Line2D([], [], linestyle="", marker="*", color=ink, markersize=9, label="target")]
    center = arrays["optimal_position"][steps, :, :2].mean(axis=1)
    if moving and np.isfinite(center).any() and scenario.task.problem != "assignment":
        legend += axes.plot(*center.T, "k--", linewidth=1.1, label="optimum's centre")
    return legend


def _draw_obstacles(axes: Any, arrays: Arrays, scenario: Scenario, plan: PlanView) -> None:
    """Where they end. Each tone is one path, so that no seams show between its triangles."""
    for triangles, color in ((plan.rest, _LOW_OBSTACLE), (plan.section, _OBSTACLE)):
        if len(triangles):
            outline = Outline.make_compound_path_from_polys(triangles)
            axes.add_artist(PathPatch(outline, color=color, linewidth=0.3, rasterized=len(triangles) > _MOST_VECTORS))
            axes.update_datalim(triangles.reshape(-1, 2))
    axes.scatter(*plan.points.T, 1.5, _OBSTACLE, linewidths=0, rasterized=True)
    if fence := scenario.conditions.geofence:
        (left, bottom), (right, top) = (corner[:2] for corner in fence)
        axes.add_patch(Rectangle((left, bottom), right - left, top - bottom, fill=False, color=_OBSTACLE, ls="--"))
    centers = arrays["obstacle_position"]
    paths = centers[_steps(arrays)][:, np.ptp(centers, axis=0).any(axis=1), :2].swapaxes(0, 1)
    axes.add_collection(LineCollection(list(paths), colors=_OBSTACLE, linestyles=":"))
