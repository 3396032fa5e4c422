"""Measuring what the drones believe of the targets."""

import math

import numpy as np

from flockopt.arrays import Array
from flockopt.bench.flights.gospa import gospa
from flockopt.envs import State
from flockopt.team import Team

_MOST_JUDGED = 8  # drones of a world in one sample of `gospa`; in a larger team they take turns


class EstimateMeter:
    """Compares a policy's `target_estimates` with the state that it has just observed, over the present targets."""

    def __init__(self, team: Team, worlds: int) -> None:
        self._team = team
        self._samples = 0
        self._squares, self._estimated, self._gospa, self._targets = np.zeros((4, worlds))

    def add(self, estimates: Array, state: State) -> None:
        worlds, dim = len(self._squares), self._team.dim
        tracks = estimates.reshape(worlds, self._team.num_drones, estimates.shape[-2], 3)[..., :dim]
        targets = state.target_position.reshape(worlds, -1, 3)[..., :dim]
        present = np.reshape(state.target_present, (worlds, -1))  # type: ignore[arg-type]
        active = state.active.reshape(worlds, -1)
        if not self._team.anonymous:
            squares = np.square(tracks - targets[:, None]).sum(axis=-1)
            counted = present[:, None] & active[..., None] & np.isfinite(squares)
            self._squares += np.where(counted, squares, 0.0).sum(axis=(1, 2))
            self._estimated += counted.sum(axis=(1, 2))
        held = np.asarray(np.isfinite(tracks).all(axis=-1))
        for w in range(worlds):
            there = targets[w, present[w]]
            for i in np.roll(np.flatnonzero(active[w]), -self._samples * _MOST_JUDGED)[:_MOST_JUDGED]:
                self._gospa[w] += gospa(tracks[w, i, held[w, i]], there)
                self._targets[w] += len(there)
        self._samples += 1

    def metrics(self, w: int) -> dict[str, float | None]:
        estimated, targets = self._estimated[w], self._targets[w]
        return {
            "estimate_error": math.sqrt(self._squares[w] / estimated) if estimated else None,
            "gospa": float(self._gospa[w] / targets) if targets else None,
        }
