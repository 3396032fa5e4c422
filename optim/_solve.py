"""Running an algorithm on a problem, beside the centralized answer."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim._verdict import Run, judge
from flockopt.optim.aggregative.problem import AggregativeProblem
from flockopt.optim.aggregative.tracking import Pace, SumTracking, prepared_for_averaging, settling_time
from flockopt.optim.contract import Algorithm
from flockopt.optim.network.graph import Graph
from flockopt.optim.network.links import Network, patience
from flockopt.optim.network.switching import Schedule
from flockopt.optim.problems.kinds import Problem
from flockopt.optim.problems.local import BreakdownError
from flockopt.optim.runner import Runner

_DIVERGED = 1e9


def _no_samples() -> Array:
    return np.zeros(0)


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
    """Whether at the end the agents agree and are at an optimum, up to the tolerance and the method's known lag."""
    algorithm: Algorithm | None = None
    """The algorithm as it ran, with its default gains filled in."""
    bytes_sent: Array = field(default_factory=_no_samples)
    """What all agents have put on the air by each sample, (T,). A broadcast counts once."""
    cost_gap: Array = field(default_factory=_no_samples)
    """The total cost less the optimum's, (T,); in a consensus, at the agents' mean. NaN without a reference.

    It can be negative while there is a `violation`.
    """
    violation: Array = field(default_factory=_no_samples)
    """How far the agents are from agreeing, or from their constraints if that is more, in the units of x, (T,)."""
    optimum_error: float = np.nan
    """An estimate of how far the last `optimum` is from a true one. NaN without a reference, or after a breakdown."""

    @property
    def error(self) -> Array:
        """The largest deviation from the optimum over agents and coordinates, (T,)."""
        return np.abs(self.x - self.optimum).max(axis=(1, 2))

    @property
    def regret(self) -> Array:
        """The dynamic regret up to each sample, (T,): `cost_gap` integrated over time by the trapezoid rule."""
        areas = np.diff(self.time) * (self.cost_gap[1:] + self.cost_gap[:-1]) / 2
        return np.cumsum([0 * self.cost_gap[0], *areas])


@dataclass
class _Record:
    """The samples of a run, and why it stopped."""

    variables: dict[str, list[Array]]
    times: list[float] = field(default_factory=list)
    aired: list[int] = field(default_factory=list)
    status: str = "ok"
    message: str = ""

    def sample(self, t: float, runner: Runner) -> None:
        self.times.append(t)
        self.aired.append(int(runner.network.aired.sum()))
        for name, values in self.variables.items():
            values.append(vars(runner.state)[name].copy())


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
        problem: a `ConsensusProblem`, an `AllocationProblem`, an `AggregativeProblem` or a `GraphQP`.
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
        tolerance: the error that `converged` forgives, relative to the size of each coordinate.
        reference: whether to compute the centralized optimum. Without it, `converged` means that the agents agree
            and meet their constraints.
    """
    if not (0 < dt <= duration < np.inf and rounds >= 1 and samples >= 2 and 0 <= delay < np.inf and 0 <= loss <= 1):
        raise ProblemError("solve needs 0 < dt <= duration, rounds >= 1, samples >= 2, delay >= 0 and loss in [0, 1]")
    if not (0 <= quantization < np.inf and 0 <= threshold < np.inf):
        raise ProblemError(f"quantization and threshold must be zero or more, not {quantization} and {threshold}")
    if not tolerance > 0:
        raise ProblemError(f"the tolerance must be positive, not {tolerance}")
    if not isinstance(method := algorithm() if isinstance(algorithm, type) else algorithm, Algorithm):
        raise ProblemError(f"solve needs an optim.Algorithm, not {algorithm!r}")
    steps = round(duration / dt)
    rounds = method.rounds(rounds)
    late = round(delay / dt * rounds)
    period = patience(late, loss) if method.synchronous else (1 + late) / max(1 - loss, 0.01)  # rounds an iteration
    schedule = Schedule(graph, problem.size, steps, dt, reliable=not (late or loss))
    if schedule.switches and (window := schedule.window()) > 1:
        schedule.mean.window = window * rounds / period
    x = _starts(problem, start)
    iteration = dt / max(rounds, 1) * period
    prepared = _prepare(method, problem, schedule.mean, x, Pace(dt, max(rounds, 1), iteration))

    senders, weights = schedule.links(0)
    keys = np.array([seed])
    network = Network(
        problem.size, senders.shape[1], keys, rounds, late, loss, quantization=quantization, threshold=threshold
    )
    network.connect(senders, weights)
    local = problem.local(0.0, schedule.mean)
    record = _run(Runner(prepared, network, x, local, dt), problem, local, schedule, steps, samples)

    variables = {name: np.array(values) for name, values in record.variables.items()}
    run = Run(
        problem,
        schedule.mean,
        prepared,
        dt,
        iteration=iteration,
        time=np.array(record.times),
        x=variables.pop("x"),
        optimum=problem._optima(record.times, x) if reference else None,
        prices=variables.get("price"),
    )
    result = _result(run, record, variables, network, tolerance)
    if result.message:
        warnings.warn(result.message, RuntimeWarning, stacklevel=2)
    return result


def _prepare(method: Algorithm, problem: Problem, graph: Graph, x: Array, pace: Pace) -> Algorithm:
    if isinstance(problem, AggregativeProblem):
        method.check_graph(graph)
        tracker = prepared_for_averaging(method, graph, pace, problem._term_size(x))
        return SumTracking(tracker, settling_time(tracker, graph, pace.iteration))
    method.check_problem(problem)
    method.check_graph(graph)
    if not isinstance(prepared := method.prepare(problem, graph, x), Algorithm):
        raise ProblemError(f"{method.name}.prepare must return the algorithm to run")
    return prepared


def _run(runner: Runner, problem: Problem, local: Any, schedule: Schedule, steps: int, samples: int) -> _Record:
    method = runner.algorithm
    if missing := [name for name in method.reported if name not in vars(runner.state)]:
        raise ProblemError(f"{method.name} reports {missing[0]!r}, but its start puts no such variable in the State")
    sampled = set(np.linspace(0, steps, samples).round().astype(int).tolist())
    limit = _DIVERGED * max(np.abs(runner.state.x).max(), 1.0)
    record = _Record({name: [] for name in ("x", *method.reported)})
    record.sample(0.0, runner)
    try:
        with np.errstate(all="ignore"):
            for step in range(1, steps + 1):
                if schedule.switches and step > 1:
                    runner.connect(*schedule.links(step - 1))
                local = problem._advance(local, step * runner.dt, schedule.mean)
                x = runner.step(local)
                if not np.vdot(x, x) < limit**2 * x.size:
                    raise BreakdownError("diverged", "the states diverged; lower the step size or the gains")
                if step in sampled:
                    record.sample(step * runner.dt, runner)
    except (BreakdownError, OverflowError) as error:
        record.status = error.status if isinstance(error, BreakdownError) else "diverged"
        record.message = f"{method.name} at t = {step * runner.dt:g}: {error}"
    return record


def _result(run: Run, record: _Record, variables: dict[str, Array], network: Network, tolerance: float) -> Result:
    message = record.message
    optimum_error = np.nan
    if not message:
        complaint, optimum_error = judge(run, tolerance)
        if complaint:
            message = f"{run.algorithm.name} has not converged by t = {run.time[-1]:g}: {complaint}"
    cost_gap = np.full(len(run.time), np.nan)
    if run.optimum is not None:
        cost_gap = _at_samples(run.problem.cost, run.x, run.time) - _at_samples(run.problem.cost, run.optimum, run.time)
    return Result(
        run.time,
        run.x,
        np.full_like(run.x, np.nan) if run.optimum is None else run.optimum,
        variables,
        record.status,
        message,
        network.messages,
        network.floats,
        converged=not message,
        algorithm=run.algorithm,
        bytes_sent=np.array(record.aired),
        cost_gap=cost_gap,
        violation=_at_samples(run.problem.violation, run.x, run.time),
        optimum_error=optimum_error,
    )


def _at_samples(measure: Callable[[Array, float], float], points: Array, times: Array) -> Array:
    """NaN where a point lies outside a function's domain."""
    values = np.full(len(times), np.nan)
    with np.errstate(all="ignore"):
        for k, t in enumerate(times.tolist()):
            with suppress(ValueError, ArithmeticError):
                values[k] = measure(points[k], t)
    return values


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
