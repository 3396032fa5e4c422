"""Running any `Algorithm` on a position and a velocity, so that what is late or slow is not out of date.

The algorithm is given a problem with twice the coordinates: the position, then the velocity. At each step, every
number in its state and its messages that belongs to the position moves on by its twin that belongs to the velocity.
While the optimum moves in a straight line, a state that was the fixed point a step ago is then the fixed point again.
Nothing refers to the time of take-off, so the error does not grow in a long flight.
"""

import copy
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import PairingError
from flockopt.kernel import kernel
from flockopt.optim.contract import Algorithm, State, Step
from flockopt.optim.network.links import Inbox, Network
from flockopt.optim.runner import Runner

_STAMP_PERIOD = 4096  # steps; a short stamp stays short on a link that quantizes
_PROBE_STEPS = 4
_MESSAGE = ("message", "")  # the path that stands for the message; no variable has an empty name

_NOTHING = State()

Path = tuple[str, ...]
ProbeData = Callable[[Array], Any]
"""Makes the data of a problem without constraints, in which each agent's own minimiser is its row of the argument."""


class Twins(NamedTuple):
    """Where an agent's row of an array, flattened, holds the position's numbers and their twins."""

    positions: Array
    velocities: Array
    width: int


class Predicting(Algorithm):
    """`algorithm`, with its state and its messages carried along at the velocity that it is finding.

    With `stamped`, a message ends with the step in which it was made, and its readers carry it on by its age. A
    sender then stays silent for as long as their reckoning is within `threshold` of what it would send.

    Attributes:
        time: (M,) each row's clock in seconds. Set it before each step.
    """

    time: Array

    def __init__(self, algorithm: Algorithm, probe: ProbeData, stamped: bool, threshold: float) -> None:
        self.algorithm = algorithm
        self.synchronous = algorithm.synchronous  # type: ignore[misc]
        self._probe = probe
        self._stamped = stamped
        self._threshold = threshold
        self._layouts: dict[tuple[bool, bool], dict[Path, Twins]] = {}
        self._held: Array | None = None

    @property
    def name(self) -> str:
        return self.algorithm.name

    def rounds(self, allowed: int) -> int:
        return self.algorithm.rounds(allowed)

    def start(self, x: Array, step: Step) -> State:
        return self.algorithm.start(x, step)

    def restart(self, rows: Array) -> None:
        """Forget what `rows` have sent."""
        if self._held is not None:
            self._held = self._held.copy()
            self._held[rows, :, :-1] = np.nan

    def begin(self, state: State, step: Step) -> Any:
        inbox = step.inbox
        links = (inbox.reliable, inbox.steady)
        if links not in self._layouts:
            self._layouts[links] = find_twins(self.algorithm, self._probe, inbox, state.x.shape[1], step.dt)
        layout = self._layouts[links]
        self._twins = layout[_MESSAGE]
        for path, twins in layout.items():
            if path != _MESSAGE:
                self._advance_variable(state, path, twins, step.dt)
        self._step = step
        if self._stamped:
            self._step = Step(step.local, copy.copy(inbox), step.dt)
            self._now = np.round(self.time / step.dt) % _STAMP_PERIOD
            self._read(inbox)
        elif not inbox.steady and inbox.values.size:  # the last message of a link that is down is still read
            _advance(inbox.values.reshape(-1, inbox.values.shape[2]), *self._twins[:2], step.dt)
        return self.algorithm.begin(state, self._step)

    def send(self, state: State, step: Step) -> Array:
        message = self.algorithm.send(state, self._step)
        if not self._stamped:
            return message
        message = np.asarray(message, float)
        message = message[:, None] if message.ndim == 2 else message
        self._check_width(message.shape[2], self._twins)
        stamped = np.empty((*message.shape[:2], message.shape[2] + 1))
        stamped[..., :-1] = message
        stamped[..., -1] = self._now[:, None]
        return self._hold(stamped) if self._threshold else stamped

    def receive(self, state: State, step: Step) -> Any:
        if self._stamped:
            self._read(step.inbox)
        return self.algorithm.receive(state, self._step)

    def finish(self, state: State, step: Step) -> Any:
        return self.algorithm.finish(state, self._step)

    def _advance_variable(self, state: State, path: Path, twins: Twins, dt: float) -> None:
        owner: Any = state
        for name in path[:-1]:
            owner = vars(owner).get(name, _NOTHING)
        if (value := vars(owner).get(path[-1])) is None:  # the algorithm creates it later
            return
        moved = np.array(value, float, order="C")  # a copy, since two variables may be one array
        self._check_width(moved.size // len(moved), twins)
        _advance(moved.reshape(len(moved), -1), twins.positions, twins.velocities, dt)
        setattr(owner, path[-1], moved)

    def _check_width(self, width: int, twins: Twins) -> None:
        if width != twins.width:
            raise PairingError(f"the shapes of {self.name}'s variables depend on its data; fly it with predict=False")

    def _read(self, inbox: Inbox) -> None:
        """Show the algorithm every message as it would be now."""
        self._step.inbox.values = self._current(inbox.values)
        self._step.inbox.said = self._current(inbox.said)

    def _current(self, stamped: Array) -> Array:
        if not stamped.shape[2]:
            return stamped
        current = np.empty((*stamped.shape[:2], stamped.shape[2] - 1))
        _carry_on(stamped, self._now, self._twins.positions, self._twins.velocities, self._step.dt, current)
        return current

    def _hold(self, stamped: Array) -> Array:
        """The last message again, wherever it still foretells this one. The link then sends nothing."""
        last = stamped if self._held is None else self._held
        foretold = np.abs(self._current(last) - stamped[..., :-1]).max(axis=2, initial=0.0) <= self._threshold
        recent = (stamped[..., -1] - last[..., -1]) % _STAMP_PERIOD < _STAMP_PERIOD / 4
        self._held = np.where((foretold & recent)[..., None], last, stamped)
        return self._held


def find_twins(algorithm: Algorithm, probe: ProbeData, like: Inbox, width: int, dt: float) -> dict[Path, Twins]:
    """The twins in each of an algorithm's variables and in its message, from trial runs on links `like` these.

    A number belongs to the position if it changes sign with the position's data. That leaves out
    what must stay as it is: gains, counters, curvatures and weights.
    """
    data = np.cos(1.0 + 2.4 * np.arange(like.size)[:, None] + 1.7 * np.arange(width // 2))
    still = np.zeros_like(data)
    odd = []
    for center in (np.hstack([data, still]), np.hstack([still, data])):
        plus = _trial_run(algorithm, probe, like, center, dt)
        minus = _trial_run(algorithm, probe, like, -center, dt)
        odd.append({path: _odd_columns(plus[path], minus[path]) for path in plus})
    layout = {}
    for path, values in plus.items():
        positions = np.flatnonzero(odd[0][path] & ~odd[1][path])
        velocities = np.flatnonzero(odd[1][path] & ~odd[0][path])
        if len(positions) and len(positions) == len(velocities):
            layout[path] = Twins(positions, velocities, values.shape[1])
    nothing = np.zeros(0, np.int64)
    layout.setdefault(_MESSAGE, Twins(nothing, nothing, plus[_MESSAGE].shape[1]))
    return layout


def _odd_columns(plus: Array, minus: Array) -> Array:
    return plus.any(axis=0) & (np.abs(plus + minus) <= 1e-9 * np.abs(plus)).all(axis=0)


def _trial_run(algorithm: Algorithm, probe: ProbeData, like: Inbox, center: Array, dt: float) -> dict[Path, Array]:
    """The variables and the message after a few steps on a made-up team, each with one row for each agent or link."""
    size = like.size
    slots = like.max_links
    network = Network(size, slots, np.zeros(1, np.int64), algorithm.rounds(2))
    network.inbox.reliable = like.reliable
    network.inbox.steady = like.steady
    others = np.arange(size)[:, None] + 1 + np.arange(slots) % max(size - 1, 1)
    network.connect(others % size)
    data = probe(center)
    runner = Runner(algorithm, network, np.roll(center, 1, axis=0) / 2, data, dt)
    for step in range(_PROBE_STEPS):
        if step == _PROBE_STEPS - 2:  # some variables are used only once a neighbour has left
            network.inbox.changed[:] = True
            runner.connect(others % size)
        runner.step(data)
    found = {path: value.reshape(size, -1).copy() for path, value in _variables(runner.state, size)}
    message = runner.message(Step(data, network.inbox, dt))
    return found | {_MESSAGE: message.reshape(size * message.shape[1], -1).copy()}


def _variables(owner: object, rows: int, path: Path = ()) -> Iterator[tuple[Path, Array]]:
    """Every array of real numbers with a row for each agent that `owner` holds, at any depth."""
    for name, value in vars(owner).items():
        if isinstance(value, np.ndarray):
            if value.dtype.kind == "f" and value.shape[:1] == (rows,):
                yield (*path, name), value
        elif hasattr(value, "__dict__") and not callable(value):
            yield from _variables(value, rows, (*path, name))


@kernel
def _advance(rows: Array, positions: Array, velocities: Array, dt: float) -> None:
    for i in range(len(rows)):
        for k in range(len(positions)):
            rows[i, positions[k]] += dt * rows[i, velocities[k]]


@kernel
def _carry_on(stamped: Array, now: Array, positions: Array, velocities: Array, dt: float, current: Array) -> None:
    width = current.shape[2]
    half = _STAMP_PERIOD // 2
    for i in range(len(stamped)):
        for slot in range(stamped.shape[1]):
            # Between real drones a message may seem to come from a step ahead.
            age = (round(now[i] - stamped[i, slot, width]) + half) % _STAMP_PERIOD - half
            for k in range(width):
                current[i, slot, k] = stamped[i, slot, k]
            for k in range(len(positions)):
                current[i, slot, positions[k]] += age * dt * stamped[i, slot, velocities[k]]
