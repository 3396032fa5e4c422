"""Santilli, Furchi, Oliva and Gasparri: algorithm (7) on observed two-hop states."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.optim.contract import Algorithm, State, Step
from flockopt.optim.kernels.kkt import Iterate, descend
from flockopt.optim.network.graph import Graph
from flockopt.optim.network.links import Inbox
from flockopt.optim.problems.kinds import Problem
from flockopt.optim.problems.qp import GraphQP, QPBlocks
from flockopt.optim.problems.scales import Scales


class _Constants(NamedTuple):
    """What neighbours tell each other once, before the start. An agent reads its neighbours' rows alone."""

    blocks: QPBlocks
    senders: Array  # (N, D)


@dataclass(frozen=True, kw_only=True)
class TwoHopKKTFlow(Algorithm):
    """The printed `KKTFlow`, with the paper's flow of information: one round a step, and no residual is sent.

    An agent forms its neighbours' residuals itself. They send their states z, their entries of `linear` and
    `bound`, and the states that they have heard. From those it observes each state two hops away:

        d(estimate)/dt = observer_gain sgn(relayed state - estimate),   estimate(0) = 0

    The estimates are exact after a finite time if no state moves faster than `observer_gain`, which defaults to twice
    the top speed that `alpha` allows. The sign is stepped implicitly, so that the observer adds no chatter.
    """

    alpha: float = 1.0
    observer_gain: float | None = None
    _constants: _Constants | None = field(default=None, repr=False, compare=False)

    solves = ("GraphQP",)
    reported = ("multipliers", "estimates")
    synchronous = True

    def __post_init__(self) -> None:
        self.validate("alpha observer_gain")

    @property
    def printed(self) -> bool:
        return True

    def prepare(self, problem: Problem, graph: Graph, start: Array) -> Self:
        assert isinstance(problem, GraphQP)
        rows = np.abs(problem.A)
        speed = max((np.abs(problem.Q).sum(axis=1) + rows.sum(axis=0)).max(), 1 + rows.sum(axis=1).max(initial=0.0))
        constants = _Constants(problem.local(0.0, graph), graph.slots()[0])
        return replace(self, observer_gain=self.observer_gain or 2 * self.alpha * speed, _constants=constants)

    def lag(self, scales: Scales, graph: Graph, iteration: float) -> float:
        return 0.0

    def remedy(self, disagree: bool) -> str:
        return (
            f"raise alpha (now {self.alpha:g}) or observer_gain (now {self.observer_gain:g}) if it trails, "
            "and lower dt if it chatters"
        )

    def start(self, x: Array, step: Step) -> State:
        multipliers = np.zeros(step.local.bound.shape)
        slots = step.inbox.max_links
        width = x.shape[1] + multipliers.shape[1]
        relayed = np.zeros((len(x), slots, width))
        return State(x=x, multipliers=multipliers, relayed=relayed, estimates=np.zeros((len(x), slots, slots, width)))

    def send(self, state: State, step: Step) -> Array:
        relayed = state.relayed.reshape(len(state.x), -1)
        return np.hstack([state.x, state.multipliers, step.local.linear, step.local.bound, relayed])

    def receive(self, state: State, step: Step) -> None:
        assert self.observer_gain
        inbox = step.inbox
        dim = state.x.shape[1]
        own = np.hstack([state.x, state.multipliers])
        states, signals, relayed = np.split(inbox.values, [own.shape[1], 2 * own.shape[1]], axis=2)
        reach = self.observer_gain * step.dt
        state.estimates += np.clip(relayed.reshape(state.estimates.shape) - state.estimates, -reach, reach)
        state.relayed = states.copy()
        theirs = self._neighbours_residuals(
            inbox, self._best_known(inbox, own, states, state.estimates), states, signals
        )
        iterate = _iterate(own)
        for _ in range(2):  # its own residuals, and then the move
            descend(step.local, theirs, inbox.heard, self.alpha * step.dt, 0.0, 0.0, iterate)
        state.x, state.multipliers = np.split(iterate.message[:, 0, : own.shape[1]].copy(), [dim], axis=1)

    def _best_known(self, inbox: Inbox, own: Array, states: Array, estimates: Array) -> Array:
        """The states of each neighbour's neighbours, (M, D, D, w): estimates, unless it is or hears that agent."""
        assert self._constants
        far = self._constants.senders[inbox.sender]
        known = np.where((far == inbox.agent[:, None, None])[..., None], own[:, None, None], estimates)
        for slot in range(inbox.max_links):
            heard = (far == inbox.sender[:, slot, None, None]) & inbox.heard[:, slot, None, None]
            known = np.where(heard[..., None], states[:, slot, None, None], known)
        return known

    def _neighbours_residuals(self, inbox: Inbox, known: Array, states: Array, signals: Array) -> Array:
        """What each neighbour would send in `KKTFlow`: its state and the signs of its residuals, (M, D, 2 w)."""
        assert self._constants
        neighbours = inbox.sender.ravel()
        blocks = QPBlocks(*(block[neighbours] for block in self._constants.blocks))
        linear, bound = np.split(signals.reshape(len(neighbours), -1), [blocks.linear.shape[1]], axis=1)
        blocks = blocks._replace(linear=linear.copy(), bound=bound.copy())
        iterate = _iterate(states.reshape(len(neighbours), -1))
        linked = self._constants.senders[neighbours] >= 0
        descend(blocks, known.reshape(len(neighbours), *known.shape[2:]), linked, 0.0, 0.0, 0.0, iterate)
        return iterate.message.reshape(*inbox.sender.shape, -1)


def _iterate(states: Array) -> Iterate:
    """Unscaled, and about to form its residuals."""
    message = np.hstack([states, np.zeros(states.shape)])[:, None]
    return Iterate(
        message,
        motion=np.zeros(states.shape),
        kept=np.zeros(states.shape),
        scale=np.ones(states.shape),
        phase=np.zeros(len(states), bool),
    )
