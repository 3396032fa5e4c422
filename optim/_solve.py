"""Running an algorithm on a problem, beside the centralized answer."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim._verdict import Run, complaint
from flockopt.optim.contract import Algorithm
from flockopt.optim.network.graph import Graph
from flockopt.optim.network.links import Network, patience
from flockopt.optim.network.switching import Schedule
from flockopt.optim.problems.kinds import Problem
from flockopt.optim.problems.local import BreakdownError
from flockopt.optim.runner import Runner

_DIVERGED = 1e9


@dataclass(frozen=True)
class Result:
    """A run at T sample times, with N agents and d variables each."""

    time: Array  # (T,)
    x: Array  # (T, N, d)
    optimum: Array  # (T, N, d); NaN without a reference
    variables: dict[str, Array]
    """The algorithm's other variables, each (T, N, ...)."""
    status: str
    """`"ok"`, or why the run stopped early: `"diverged"`, `"left-domain"` or `"singular"`."""
    message: str
    """Why the run stopped early or has not converged; empty otherwise."""
    messages: int
    """Sent in the whole run, counting each link."""
    floats: int
    """The numbers in those messages."""
    converged: bool = False
    """Whether at the end the agents agree and are at the optimum, up to the tolerance and the method's known lag."""
    algorithm: Algorithm | None = None
    """The algorithm as it ran, with its default gains filled in."""
    bytes_sent: Array = field(default_factory=lambda: np.zeros(0, int))
    """What all agents have put on the air by each sample, (T,). A broadcast counts once."""

    @property
    def error(self) -> Array:
        """The largest deviation from the optimum over agents and coordinates, (T,)."""
        return np.abs(self.x - self.optimum).max(axis=(1, 2))


def solve(
    problem: Problem,
    graph: Graph | Any,
    algorithm: Algorithm | type[Algorithm],
    start: ArrayLike = 0.0,
    *,
    duration: float = 10.0,
    dt: float = 0.01,
    rounds: int = 10,
    delay: float = 0.0,
    loss: float = 0.0,
    quantization: float = 0.0,
    threshold: float = 0.0,
    seed: int = 0,
    samples: int = 101,
    tolerance: float = 1e-3,
    reference: bool = True,
) -> Result:
    """Run a distributed algorithm on a problem. A run that breaks down or does not converge warns.

    Args:
        problem: a `ConsensusProblem`, an `AllocationProblem` or a `GraphQP`.
        graph: a `Graph`, a networkx graph or a list of undirected edges. For links that switch, a function
            of time that returns one of those, or a list of graphs that take a step each in turn.
        algorithm: an `Algorithm`, or its class for the default gains.
        start: one point for all agents, or one for each.
        duration: of the run, in seconds.
        dt: seconds between two readings of the problem's data.
        rounds: the most exchanges of messages in a step.
        delay: seconds that a message takes.
        loss: the probability that a message is lost.
        quantization: the step to which the numbers in a message are rounded, which shortens it; 0 for none.
        threshold: a message is sent only if one of its numbers has changed by more than this; 0 to send always.
        seed: draws the lost messages.
        samples: how many evenly spaced times to record.
        tolerance: the error that `converged` forgives, relative to the size of the answer.
        reference: whether to compute the centralized optimum. Without it, `converged` means that the agents agree.
    """
    if not (0 < dt <= duration < np.inf and rounds >= 1 and samples >= 2 and 0 <= delay < np.inf and 0 <= loss <= 1):
        raise ProblemError("solve needs 0 < dt <= duration, rounds >= 1, samples >= 2, delay >= 0 and loss in [0, 1]")
    if not (0 <= quantization < np.inf and 0 <= threshold < np.inf):
        raise ProblemError(f"quantization and threshold must be zero or more, not {quantization} and {threshold}")
    if not tolerance > 0:
        raise ProblemError(f"the tolerance must be positive, not {tolerance}")
    if not isinstance(method := algorithm() if isinstance(algorithm, type) else algorithm, Algorithm):
        raise ProblemError(f"solve needs an optim.Algorithm, not {algorithm!r}")
    steps, rounds = round(duration / dt), method.rounds(rounds)
    late = round(delay / dt * rounds)
    schedule = Schedule(graph, problem.size, steps, dt, reliable=not (late or loss))
    x, graph = _starts(problem, start), schedule.mean
    if schedule.switches and (window := schedule.window()) > 1:
        graph.window = window * rounds / (patience(late, loss) if method.synchronous else 1)
    method.check_problem(problem)
    method.check_graph(graph)
    if not isinstance(prepared := method.prepare(problem, graph, x), Algorithm):
        raise ProblemError(f"{method.name}.prepare must return the algorithm to run")
    senders, weights = schedule.links(0)
    network = Network(
        graph.size,
        senders.shape[1],
        np.array([seed]),
        rounds,
        late,
        loss,
        quantization=quantization,
        threshold=threshold,
    )
    network.connect(senders, weights)
    local = problem.local(0.0, graph)
    runner = Runner(prepared, network, x, local, dt)
    if missing := [name for name in prepared.reported if not hasattr(runner.state, name)]:
        raise ProblemError(f"{method.name} reports {missing[0]!r}, but its start puts no such variable in the State")

    sampled = set(np.linspace(0, steps, samples).round().astype(int).tolist())
    times, status, message, limit = [], "ok", "", _DIVERGED * max(np.abs(x).max(), 1.0)
    history: dict[str, list[Array]] = {name: [] for name in ("x", *prepared.reported)}
    aired = []
    try:
        with np.errstate(all="ignore"):
            for step in range(steps + 1):
                if schedule.switches and step > 1:
                    runner.connect(*schedule.links(step - 1))
                if step:
                    local = problem._advance(local, step * dt, graph)
                    now = runner.step(local)
                    if not np.vdot(now, now) < limit**2 * now.size:
                        raise BreakdownError("diverged", "the states diverged; lower the step size or the gains")
                if step in sampled:
                    times.append(step * dt)
                    aired.append(network.aired.sum())
                    for name, values in history.items():
                        values.append(getattr(runner.state, name).copy())
    except (BreakdownError, OverflowError) as error:
        status, message = getattr(error, "status", "diverged"), f"{method.name} at t = {step * dt:g}: {error}"
    variables = {name: np.array(values) for name, values in history.items()}
    path, optimum = variables.pop("x"), problem._optima(times, x) if reference else None
    if not message:
        iteration = dt / max(rounds, 1) * (runner.period if prepared.synchronous else (1 + late) / max(1 - loss, 0.01))
        run = Run(problem, graph, prepared, dt, iteration, np.array(times), path, optimum, variables.get("price"))
        if message := complaint(run, tolerance):
            message = f"{method.name} has not converged by t = {times[-1]:g}: {message}"
    if message:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    optimum = np.full_like(path, np.nan) if optimum is None else optimum
    traffic = network.messages, network.floats
    return Result(
        np.array(times), path, optimum, variables, status, message, *traffic, not message, prepared, np.array(aired)
    )


def _starts(problem: Problem, start: ArrayLike) -> Array:
    shape = (problem.size, problem.dim)
    try:
        x = np.asarray(start, dtype=float)
        x = np.array(np.broadcast_to(x[:, None] if problem.dim == x.ndim == 1 else x, shape), order="C")
    except (TypeError, ValueError):
        raise ProblemError(f"start must be one point of {problem.dim} numbers, or have shape {shape}") from None
    if not np.isfinite(x).all():
        raise ProblemError("start must be finite")
    problem._check_start(x)
    return x
