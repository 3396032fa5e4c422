"""Seeded random problems, one kind for each algorithm."""

import numpy as np

from flockopt import optim


def cost(rng, dim, pace):
    """Strongly convex and not quadratic, with its own Hessian. The Hessian is left to be worked out."""
    root, center, swing = rng.normal(size=(dim, dim)) / 2, rng.normal(size=dim), rng.normal(size=dim) / 3
    hessian = np.eye(dim) + root @ root.T

    def away(x, t):
        return x - center - swing * np.sin(pace * t)

    return optim.Function(
        lambda x, t: away(x, t) @ hessian @ away(x, t) / 2 + np.logaddexp(x, -x).sum(),
        lambda x, t: hessian @ away(x, t) + np.tanh(x),
    )


def graph_qp(rng, graph, dim, local_bounds=False):
    size = graph.size * dim
    pattern = np.kron(graph.adjacency() + np.eye(graph.size), np.ones((dim, dim)))
    coupling = pattern * rng.uniform(-0.3, 0.3, (size, size))
    hessian = coupling + coupling.T + np.diag(1 + np.abs(coupling + coupling.T).sum(axis=1))
    rows = (2 * np.eye(size) + (0 if local_bounds else coupling))[rng.permutation(size)[: size // 2 + 1]]
    linear, bound = rng.normal(size=size), rng.normal(size=len(rows)) / 2
    return optim.GraphQP(hessian, lambda t: linear + 0.1 * np.sin(0.3 * t), rows, bound, dim=dim)


def case(name, seed, **gains):
    """A problem, a graph, an algorithm and starts."""
    rng = np.random.default_rng(seed)
    size, dim = int(rng.integers(3, 7)), int(rng.integers(1, 4))
    graph = optim.Graph(size, [(*edge, rng.uniform(0.7, 1.5)) for edge in optim.Graph.random(size, seed).edges])
    start = rng.normal(size=(size, dim))
    pace = 0.5 if name in ("Barrier", "AdaptiveBarrier", "FiniteTime", "Allocation", "Central") else 0.0
    costs = [cost(rng, dim, pace) for _ in range(size)]
    inside = np.full(dim, 0.8)  # a point that every set holds, away from the free minimum
    sets = [optim.Ball(inside + 0.1, 0.5), optim.HalfSpace(-np.ones(dim), -0.6 * dim), optim.Box(0.5, np.inf)]
    private = [[sets[rng.integers(3)]] if i < 2 else [] for i in range(size)]
    normal = rng.normal(size=dim)
    plane = optim.Affine(normal, normal @ inside) if dim > 1 else None
    if name in ("Barrier", "AdaptiveBarrier"):
        gains = {"slack": 50.0, "slack_decay": 3.0, "rate": 3.0, "rho": 5.0} | gains
        if name == "AdaptiveBarrier":
            gains = {"kappa": 5.0, "growth": 20.0} | gains
            private[-1] += [plane] if plane else []
        problem = optim.ConsensusProblem(costs, dim, private)
    elif name in ("Projection", "ADMM"):
        problem = optim.ConsensusProblem(costs, dim, private, plane)
    elif name in ("GradientTracking", "DirectedTracking", "EXTRA", "NIDS", "PushPull"):
        problem = optim.ConsensusProblem(costs, dim, region=[*sets, plane][seed % 4])
        graph = optim.Graph.unbalanced(size) if name in ("DirectedTracking", "PushPull") else graph
    elif name == "Allocation":
        problem = optim.AllocationProblem(
            costs, [lambda t, d=d: d + np.cos(t) / 3 for d in rng.normal(size=(size, dim))], dim
        )
    elif name == "KKTFlow":
        problem = graph_qp(rng, graph, dim, gains.get("form") == "sliding")
    elif name == "Central":
        problem, graph, start = optim.ConsensusProblem(costs[:1], dim), optim.Graph.line(1), start[:1]
    elif name == "IdenticalHessian":
        problem = optim.ConsensusProblem([lambda x, t, c=c: np.sum((x - c) ** 2) for c in start[::-1] / 100], dim)
        start = start / 100
    else:
        problem = optim.ConsensusProblem(costs, dim)
    return problem, graph, getattr(optim, name)(**gains), start
