"""Santilli et al., Remark 4: the gain of the printed `KKTFlow`, found by the agents themselves."""

import math
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.optim._solve import solve
from flockopt.optim.algorithms.finite_time import FiniteTime
from flockopt.optim.network.graph import Graph
from flockopt.optim.problems.functions import Quadratic
from flockopt.optim.problems.kinds import ConsensusProblem
from flockopt.optim.problems.qp import GraphQP


class DistributedGain(NamedTuple):
    """What each of the N agents has worked out. Each is (N,)."""

    row_norm: Array
    """The Frobenius norm of A."""
    cost_norm: Array
    """The Frobenius norm of Q."""
    beta: Array
    """The cost times anything above this meets the paper's Assumption 6."""
    alpha: Array
    """With this gain on the problem as it is, |h|_1 falls by at least `margin` a second."""


def distributed_gain(problem: GraphQP, linear_rate: float, bound_rate: float, margin: float = 1.0) -> DistributedGain:
    """Rule (18) for `KKTFlow`, from each agent's own rows of Q and A.

    The agents find the two Frobenius norms by finite-time average consensus. As in the paper's Remark 1, they are told
    the least eigenvalue of Q and the least singular value of A. The norms then bound every term of
    `KKTFlow.singular_value_bound`, which stands in for Propositions 3 and 4 and needs no scaling by `beta`.

    Args:
        problem: the QP. The agents talk over `problem.graph()`, which must be connected.
        linear_rate: a bound on the Euclidean norm of the derivative of `linear`.
        bound_rate: the same for `bound`.
        margin: the least rate at which the residual is to fall.
    """
    own_rows = np.bincount(problem.owners, np.sum(problem.A**2, axis=1), problem.size)
    own_costs = np.sum(problem.Q**2, axis=1).reshape(problem.size, -1).sum(axis=1)
    row_norm, cost_norm = np.sqrt(problem.size * _average(np.column_stack([own_rows, own_costs]), problem.graph())).T
    least = np.linalg.eigvalsh(problem.Q)[0]
    inverse_norm = np.full(problem.size, 1 / least)
    if len(problem.A):
        schur = (1 + row_norm**2 / least) * cost_norm / np.linalg.svd(problem.A, compute_uv=False)[-1] ** 2
        inverse_norm += schur * (1 + (row_norm / least) ** 2)
    alpha = (math.sqrt(len(problem.Q)) * (linear_rate + bound_rate) + margin) * inverse_norm**2
    return DistributedGain(row_norm, cost_norm, row_norm**2 / least, alpha)


def _average(values: Array, graph: Graph) -> Array:
    """Each agent's estimate of the mean row. Started at their own minimisers, the agents only have to agree."""
    problem = ConsensusProblem([Quadratic(1.0, -row) for row in values], values.shape[1])
    rounds = math.ceil(4 * graph.laplacian().diagonal().max() / graph.connectivity()) + 1
    algorithm = FiniteTime(extrapolate=False)
    result = solve(problem, graph, algorithm, values, duration=1, dt=0.05, rounds=rounds, samples=2, reference=False)
    return np.maximum(result.x[-1], 0.0)
