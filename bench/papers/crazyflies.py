"""Sun, Xu and Ren, section VI: five Crazyflies follow five targets past two pillars.

It is the scenario `lab`, flown in PyBullet by the bare `barrier` controller. Stand-ins: the ring, the targets' paths.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.bench.flights.flight import fly
from flockopt.bench.flights.rollout import Rollout
from flockopt.files import atomic

_SNAPSHOTS = (0, 25, 50, 75, 100)  # s, as in the paper's Figures 9 and 10
_SENSING_RANGE = 1.0  # m
_SETTLING = 8.0  # s, from take-off and from the last sight of a pillar
_TOLERANCE = 5e-3  # m
_DRONES = "tab:blue"
_TARGETS = "tab:red"


@dataclass
class Experiment:
    """A flight, judged by the distance between the drones' centre and the targets' where no pillar pushes them."""

    rollout: Rollout
    step: float
    """The seconds that one step of the law covers."""
    title = "Sun, Xu, Ren, section VI: five Crazyflies"
    clock = "time (s)"

    def _centres(self) -> tuple[Array, Array]:
        return self.rollout["position"][..., :2].mean(axis=1), self.rollout["target_position"][..., :2].mean(axis=1)

    def errors(self) -> Array:
        drones, targets = self._centres()
        return np.linalg.norm(drones - targets, axis=1)

    def _pillars(self) -> list[tuple[Array, float]]:
        centres = self.rollout["obstacle_position"][0, :, :2]
        obstacles = self.rollout.scenario.obstacles
        return [(centre, obstacle.radius or 0.0) for centre, obstacle in zip(centres, obstacles, strict=True)]

    def _undisturbed(self) -> Array:
        """For each step, whether the team has settled since it last sensed a pillar."""
        time = self.rollout["time"]
        points = self.rollout["position"][..., :2]
        gaps = [np.linalg.norm(points - centre, axis=2).min(axis=1) - radius for centre, radius in self._pillars()]
        last_sight = np.maximum.accumulate(np.where(np.min(gaps, axis=0) < _SENSING_RANGE, time, 0.0))
        return time >= last_sight + _SETTLING

    def summary(self, name: str) -> dict[str, Any]:
        time = self.rollout["time"]
        errors = self.errors()
        metrics = self.rollout.metrics
        undisturbed = self._undisturbed()
        error = float(errors[undisturbed].max() if undisturbed.any() else errors.max())
        return {
            "name": name,
            "title": self.title,
            "error": error,
            "tolerance": _TOLERANCE,
            "passed": bool(metrics["completed"] and not metrics["collisions"] and error <= _TOLERANCE),
            "distance_to_optimum": float(errors[time >= min(_SETTLING, time[-1])].max()),
            "window": [_SETTLING, float(time[-1])],
            "final": self.rollout["position"][-1, :, :2].tolist(),
            "step": self.step,
            "collisions": metrics["collisions"],
            "min_clearance": metrics["min_clearance"],
        }

    def draw(self, path: Path, beside: "Experiment | None" = None) -> None:
        """The paper's Figure 10, and the distance between the centres. `beside` adds that of another flight."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(11, 10), layout="constrained")
        panels = figure.subplot_mosaic("abc;def;ggg", height_ratios=(3, 3, 2))
        for letter, seconds in zip("abcde", _SNAPSHOTS, strict=True):
            self._draw_snapshot(panels[letter], seconds)
            panels[letter].set_title(f"({letter}) t = {seconds} s")
        drones, targets = self._centres()
        self._draw_room(panels["f"])
        panels["f"].plot(*targets.T, color=_TARGETS, label="targets")
        panels["f"].plot(*drones.T, "--", color=_DRONES, label="drones")
        panels["f"].set_title("(f) the centres")
        panels["f"].legend(fontsize="small", loc="upper left")
        panels["a"].legend(fontsize="small", loc="upper left")
        self._draw_errors(panels["g"], beside)
        figure.suptitle(self.title + (", as printed" if beside else ""))
        with atomic(path) as scratch:
            figure.savefig(scratch, dpi=110)

    def _draw_room(self, axes: Any) -> None:
        from matplotlib.patches import Circle

        for centre, radius in self._pillars():
            axes.add_patch(Circle((centre[0], centre[1]), radius, color="0.3"))
        axes.set(xlim=(-3, 3), ylim=(-3, 3), aspect="equal", xlabel="x (m)", ylabel="y (m)")

    def _draw_snapshot(self, axes: Any, seconds: float) -> None:
        last = int(np.abs(self.rollout["time"] - seconds).argmin())
        paths = self.rollout["position"][: last + 1]
        self._draw_room(axes)
        axes.plot(paths[..., 0], paths[..., 1], color=_DRONES, linewidth=0.6)
        axes.plot(*paths[-1, :, :2].T, "o", color=_DRONES, markersize=5, label="drones")
        axes.plot(*self.rollout["target_position"][last, :, :2].T, "*", color=_TARGETS, markersize=8, label="targets")

    def _draw_errors(self, axes: Any, beside: "Experiment | None") -> None:
        time = self.rollout["time"]
        axes.semilogy(time, self.errors(), label="as printed" if beside else "our form")
        if beside:
            axes.semilogy(beside.rollout["time"], beside.errors(), label="our form")
        axes.plot(time, np.where(self._undisturbed(), _TOLERANCE, np.nan), "k:", label="tolerance, away from pillars")
        axes.set(xlabel=self.clock, ylabel="m", ylim=(1e-6, 1), title="distance between the centres")
        axes.legend(fontsize="small")


def _run(printed: bool = False) -> Experiment:
    rollout = fly("lab", "barrier", safety=False, form="printed" if printed else "implicit")
    control_step = float(rollout["time"][0])
    return Experiment(rollout, control_step / rollout.scenario.network.rounds if printed else control_step)


EXAMPLES = {"sun-crazyflies": _run}
