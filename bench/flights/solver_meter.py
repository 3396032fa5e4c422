"""Measuring the optimizer and the radio graph, over time."""

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers import Controller
from flockopt.controllers.optimizers.solutions import SOLUTION_ERRORS, SolutionErrors
from flockopt.envs import State
from flockopt.kernel import kernel
from flockopt.team import Team

SAMPLE_STEPS = 4  # between the samples that the metrics are made of


class SolverMeter:
    """Looks at the state that the policy has just observed, once in every `period` steps.

    Attributes:
        series: (steps, 3, W) the `SOLUTION_ERRORS`. A sample stands until the next; NaN where there is none.
    """

    def __init__(self, team: Team, worlds: int, max_steps: int, period: int) -> None:
        self.period = period
        self.series = np.full((max_steps, len(SOLUTION_ERRORS), worlds), np.nan, np.float32)
        self._team = team
        self._shape = (worlds, team.num_drones)
        self._errors: SolutionErrors | None = None
        self._connected = np.zeros((-(-max_steps // SAMPLE_STEPS), worlds), bool)
        self._graph = b""

    def add(self, step: int, policy: Controller, state: State) -> None:
        self._errors = self._errors or SolutionErrors(self._team, policy)
        active = state.active.reshape(self._shape)
        if self._errors.solver:
            optimum = state.optimal_position.reshape(*self._shape, 3)
            errors = self._errors.measure(optimum, active)
            self.series[step : step + self.period] = errors
        if step % SAMPLE_STEPS == 0:
            if (graph := state.links.tobytes() + active.tobytes()) != self._graph:
                self._graph = graph
                self._is_connected = _connected(state.links.reshape(*self._shape, -1), active)
            self._connected[step // SAMPLE_STEPS] = self._is_connected

    def curves(self, w: int, steps: int) -> dict[str, Array]:
        """Those of the errors that world `w` has, each (steps,)."""
        curves = dict(zip(SOLUTION_ERRORS, self.series[:steps, :, w].T, strict=True))
        return {name: curve for name, curve in curves.items() if not np.isnan(curve).all()}

    def metrics(self, w: int, steps: int) -> dict[str, float | None]:
        """Each error's RMS over the last two thirds, and the share of all the time for which the graph is connected."""
        samples = self.series[:steps:SAMPLE_STEPS, :, w].astype(float)
        metrics: dict[str, float | None] = {}
        for name, values in zip(SOLUTION_ERRORS, samples[len(samples) // 3 :].T, strict=True):
            values = values[~np.isnan(values)]
            metrics[name] = float(np.sqrt(np.mean(values**2))) if len(values) else None
        return metrics | {"connected": float(self._connected[: len(samples), w].mean())}


def _connected(links: Array, active: Array) -> Array:
    """Whether news can get from every active drone of each world to every other, (W,). `links` is (W, N, D)."""
    reached = np.zeros((2, *active.shape), bool)
    reached[:, np.arange(len(active)), active.argmax(axis=1)] = True
    _spread(links, reached[0], reached[1])
    return np.logical_and((reached.all(axis=0) | ~active).all(axis=1), active.any(axis=1))


@kernel
def _spread(links: Array, told: Array, heard: Array) -> None:
    """Mark all who get news from a drone that is `told`, and all whose news gets to one that is `heard`.

    SciPy's graph search would add 0.15 s of imports to every process that flies.
    """
    size = links.shape[1]
    for w in range(len(links)):
        grown = True
        while grown:
            grown = False
            for k in range(2 * size):  # up and down, so that a chain takes one pass
                i = min(k, 2 * size - 1 - k)
                for slot in range(links.shape[2]):
                    j = links[w, i, slot]
                    if j >= 0 and told[w, j] and not told[w, i]:
                        told[w, i] = grown = True
                    if j >= 0 and heard[w, i] and not heard[w, j]:
                        heard[w, j] = grown = True
