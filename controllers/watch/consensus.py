"""Fusing tracks by a consensus method, as in the target-tracking example of Liu's paper.

The drones agree on x, the position and velocity of every target. Drone i's private cost is the sum over targets k of
w_ik |x_k - z_ik|^2, where z_ik is its own track and w_ik that track's information, relative to the newest one's. So
the private Hessians differ and change. A weak pull towards the drone's last estimate keeps them positive for a target
that it does not see. Only the time and covariance of each target's newest track are flooded, never a position.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from flockopt import optim
from flockopt.arrays import Array, Observation
from flockopt.controllers.assembly.registry import find_controller, is_consensus_method
from flockopt.controllers.contract import refuse_silence
from flockopt.controllers.optimizers.networked import Optimizer, tuning_graph
from flockopt.controllers.optimizers.pacing import make_runner
from flockopt.controllers.sharing.flooding import STAMP, Flood, hops_for
from flockopt.controllers.sharing.footprint import method_bytes
from flockopt.controllers.tracking.tracks import COVARIANCE, FRESH, HORIZON, POSITION, VELOCITY
from flockopt.controllers.watch.team import TeamWatcher
from flockopt.errors import PairingError, ProblemError
from flockopt.optim.runner import Runner
from flockopt.team import Team

_PRIOR = 0.5  # the weight of all drones' last estimates together, beside a fresh track's 1
_SPREAD = 5.0  # m; how far apart the drones' data are taken to be when default gains are chosen
_OPTIMIZER_SHARE = 0.6  # of a limited bandwidth
_NEWS_SHARE = 0.1
_NEWS_STEPS = 4


@dataclass
class _WeightedSquares(optim.Local):
    """The sum of weight (x - center)^2 / 2 over the coordinates."""

    time: Array
    weight: Array
    center: Array

    def shifted(self, seconds: float) -> Self:
        return replace(self, time=self.time + seconds)

    def gradient(self, x: Array) -> Array:
        return self.weight * (x - self.center)

    def hessian(self, x: Array) -> Array:
        return self.weight[..., None] * np.eye(x.shape[1])

    def minimize(self, linear: Array, guess: Array, penalty: Any = None) -> tuple[Array, Array]:
        return self.center + linear / self.weight, np.eye(guess.shape[1]) / self.weight[..., None]

    def proximal(self, linear: Array, ridge: Array, guess: Array) -> Array:
        return (self.weight * self.center + linear) / (self.weight + ridge[:, None])


class ConsensusWatchController(TeamWatcher):
    """`watch`, with the consensus method that the gain `optimizer` names doing the fusing."""

    thread_safe = False  # the algorithm may be a user's
    needs_target_ids = True
    _newest: Flood
    _runner: Runner

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        refuse_silence(team)
        self.algorithm = _prepared(team, self.gains["optimizer"])

    def default_gains(self) -> dict[str, Any]:
        return super().default_gains() | {"optimizer": "admm"}

    def _bytes_per_row(self) -> float:
        return super()._bytes_per_row() + method_bytes(
            self.team, self.algorithm, 2 * self.team.dim * self.team.num_targets
        )

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        team = self.team
        chosen = slice(None) if rows is None else rows
        self._estimates.position[chosen] = ((obs["area_low"] + obs["area_high"]) / 2)[chosen, None]
        self._estimates.velocity[chosen] = 0.0
        prior = self._stacked(self._estimates.position, self._estimates.velocity)
        local = _WeightedSquares(obs["time"].astype(float), np.full(prior.shape, _PRIOR / team.num_drones), prior)
        if rows is not None:
            self._newest.restart(rows)
            self._runner.restart(rows, prior, local)
            return
        shape = (obs["sighting_mask"].shape[1], 4)
        self._newest = Flood(self._channel("tracks", _NEWS_SHARE), obs, shape)
        if team.bandwidth is not None:
            team = replace(team, bandwidth=_OPTIMIZER_SHARE * team.bandwidth)
        self._runner = make_runner(team, self.algorithm, self._channel("main"), obs, prior, local)

    def _estimate(self, obs: Observation, now: Array) -> None:
        estimates = self._estimates
        own = self._own_tracks
        dim = self.team.dim
        self._share_news(obs, now)
        newest = self._newest.table.records
        use_own = (own[..., STAMP] > newest[..., STAMP])[..., None]
        age, variance = self._aged(np.where(use_own, _news_of(own), newest), now)
        own_age, own_variance = self._aged(_news_of(own), now)
        weight = np.where(own_age < FRESH, np.minimum(variance.clip(max=1e9) / own_variance, 1.0), 0.0)
        estimates.velocity[age > HORIZON] = 0.0
        estimates.position[:] += self.team.dt * estimates.velocity
        velocity = own[..., VELOCITY:COVARIANCE]
        tracks = self._stacked(own[..., POSITION:VELOCITY] + own_age.clip(max=FRESH)[..., None] * velocity, velocity)
        prior = self._stacked(estimates.position, estimates.velocity)
        weight = np.repeat(weight, 2 * dim, axis=1)
        total = weight + _PRIOR / self.team.num_drones
        local = _WeightedSquares(obs["time"].astype(float), total, prior + weight / total * (tracks - prior))
        self._runner.connect(obs["link_id"], link_loss=obs.get("link_loss"))
        answer = self._runner.step(local).reshape(*age.shape, 2, dim)
        taken = (age < FRESH) & (np.abs(answer) < 1e6).all(axis=(2, 3))  # a diverged method leaves the last estimate
        estimates.position[taken, :dim] = answer[taken, 0]
        estimates.velocity[taken, :dim] = answer[taken, 1]
        estimates.age[:] = age
        estimates.variance[:] = variance

    def _share_news(self, obs: Observation, now: Array) -> None:
        own = self._own_tracks
        due = (now - 1) % _NEWS_STEPS == 0
        rows, targets = np.nonzero((own[..., STAMP] > self._newest.table.records[..., STAMP]) & due[:, None])
        self._newest.write(rows, targets, _news_of(own[rows, targets]))
        self._newest.spread(obs, now, hops_for(self.team, 2))

    def _aged(self, news: Array, now: Array) -> tuple[Array, Array]:
        """The age of each track and the variance of its position now. Both are infinite for none."""
        stamp, position, both, velocity = np.moveaxis(news, -1, 0)
        age = (now[:, None] - stamp).clip(0) * self.team.dt
        variance = position + age * (2 * both + age * (velocity + age * self._model.acceleration / 3))
        return np.where(stamp > 0, age, np.inf), np.where(stamp > 0, variance.clip(1e-12), np.inf)

    def _stacked(self, position: Array, velocity: Array) -> Array:
        dim = self.team.dim
        return np.concatenate([position[..., :dim], velocity[..., :dim]], axis=2).reshape(len(position), -1)


def _news_of(tracks: Array) -> Array:
    return tracks[..., [STAMP, COVARIANCE, COVARIANCE + 1, COVARIANCE + 2]]


def _prepared(team: Team, optimizer: Any) -> optim.Algorithm:
    """The algorithm, with gains for a problem like the team's: one drone sees the target, and the others do not."""
    kind, gains = find_controller(optimizer)
    if not (issubclass(kind, Optimizer) and is_consensus_method(kind)):
        raise PairingError(
            f"the gain optimizer must be a distributed consensus method, such as 'admm', not {optimizer!r}"
        )
    graph = tuning_graph(team)
    weights = _PRIOR / team.num_drones + (np.arange(graph.size) == 0)
    centers = _SPREAD * np.cos(2.4 * np.arange(graph.size))
    problem = optim.ConsensusProblem([optim.Quadratic(w, -w * c) for w, c in zip(weights, centers, strict=True)], 1)
    try:
        algorithm = kind.plain_algorithm(**gains)
        if team.edges is not None:
            algorithm.check_graph(optim.Graph(team.num_drones, team.edges, team.directed))
        return algorithm.prepare(problem, graph, np.zeros((graph.size, 1)))
    except ProblemError as error:
        raise PairingError(str(error)) from None
