"""The rule for an agent that may take any point."""

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.aggregative.functions import AggregativeData, Evaluator, difference_steps, slopes_by_total
from flockopt.optim.aggregative.rule import Rule, first_terms
from flockopt.optim.contract import State, Step
from flockopt.optim.problems.local import apply
from flockopt.optim.problems.quadratic import QuadraticLocal


class Descent(Rule):
    """Damped Newton steps on smooth costs, with the gradient from tracked sums.

    The gradient of the team's cost by x_i needs the sum, and the sum of all costs' slopes by it: both are tracked.
    The curvature is that for an agent that moves alone plus that for a team that moves as one, so that no agent
    overshoots whatever the others do. A step is a share of Newton's, so that the estimates keep up.
    """

    def start(self, x: Array, local: AggregativeData, agents: Evaluator) -> State:
        return State(x=x, terms=first_terms(x, local, agents))

    def update(self, state: State, step: Step, mean: Array, settling: float) -> None:
        local = step.local
        x = state.x
        size = local.group_size[:, None]
        agents = local.read(np.arange(len(x)), x)
        steps = difference_steps(x)
        points = x + _stencil(x.shape[1])[:, None] * steps
        parts = agents.contribution(points)
        total = size * mean[:, : self.width] + parts[0] - state.terms[:, : self.width]
        slopes = slopes_by_total(agents, x, total)
        others_slopes = size * mean[:, self.width :] - state.terms[:, self.width :]

        def team_cost(movers: Array) -> Array:
            """For each mover, if so many agents made the same move."""
            change = parts - parts[0]
            felt = (change * (others_slopes - (movers - 1) * slopes)).sum(axis=2) if agents.reads_total else 0.0
            sums = total + movers * change
            return agents.cost(points, sums) + agents.shared_cost(sums) / movers[:, 0] + felt

        gradient, alone = _derivatives(team_cost(np.ones_like(size)), steps)
        curvature = _absolute(alone) + _absolute(_derivatives(team_cost(size), steps)[1])
        # Where a cost is flat, a step is no longer than the variable's size.
        least = np.linalg.norm(gradient / np.maximum(np.abs(x), 1.0), axis=1) + 1e-12
        curvature += least[:, None, None] * np.eye(x.shape[1])
        model = QuadraticLocal(local.time, curvature * (1 + settling / step.dt), x)
        if (constraints := local.constraints()) is not None:
            values, normals = constraints.inequalities(x)
            if values.size:
                model.add_planes(normals, apply(normals, x) - values)
            model.rails, model.levels = constraints.equalities() or (None, None)
        state.x = model.proximal(-gradient, np.zeros(len(x)), x)
        state.terms = np.hstack([agents.contribution(state.x[None])[0], slopes])


def _stencil(dim: int) -> Array:
    """The origin, then steps along each axis and each pair of axes, then those steps backwards."""
    axes = np.eye(dim)
    first, second = np.tril_indices(dim, -1)
    moves = np.vstack([axes, axes[first] + axes[second]])
    return np.vstack([np.zeros(dim), moves, -moves])


def _derivatives(values: Array, steps: Array) -> tuple[Array, Array]:
    """The gradient (R, d) and Hessian (R, d, d), from the values on the `_stencil`."""
    if not np.isfinite(values).all():
        raise ProblemError("a cost or a contribution is not finite; give a set as a constraint instead")
    dim = steps.shape[1]
    ahead, behind = np.split((values[1:] - values[0]).T, 2, axis=1)
    bends = ahead + behind
    first, second = np.tril_indices(dim, -1)
    hessian = bends[:, :dim, None] * np.eye(dim)
    hessian[:, first, second] = hessian[:, second, first] = (bends[:, dim:] - bends[:, first] - bends[:, second]) / 2
    return (ahead - behind)[:, :dim] / (2 * steps), hessian / steps[:, None] / steps[:, :, None]


def _absolute(matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.abs(values)[:, None] @ vectors.swapaxes(1, 2)
