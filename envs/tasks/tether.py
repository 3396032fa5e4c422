"""`tether`: following targets that scatter, while staying in radio range. It is a plain `Task`."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from flockopt.arrays import Observation
from flockopt.envs.contract.marks import Mark
from flockopt.envs.contract.task import Task
from flockopt.envs.state import State
from flockopt.optim import Ball, Quadratic


class Tether(Task):
    """Each drone is drawn to its own target, and stays within `length` of the next drone, so that all form a chain.

    Plain least squares would share the misses out, and lose every target at once. So a drone's weight falls to
    `least_weight` as its target goes out of sight, and the chain keeps the targets that it can.
    """

    problem = "coupled"
    default_scenario = "tether"
    failure = "place not reached"

    length: Annotated[float, Field(gt=0)] = 2.5  # m; leave the radio's range some room beyond it
    least_weight: Annotated[float, Field(gt=0, le=1)] = 0.05

    def cost(self, row: Observation) -> Quadratic:
        position = row["position"][..., : self.team.dim].astype(float)
        target = np.where(row["target_count"][..., None] > 0, row["target_center"][..., : self.team.dim], position)
        sight = self.team.target_range or self.team.sensing_range
        in_sight = 1 / (1 + (np.sum((target - position) ** 2, axis=-1) / sight**2) ** 2)
        weight = self.least_weight + (1 - self.least_weight) * in_sight
        return Quadratic(2 * weight, -2 * weight[..., None] * target)

    def pair_constraints(self) -> Mapping[tuple[int, int], Any]:
        return dict.fromkeys(pairwise(range(self.team.num_drones)), Ball(0.0, self.length))

    def marks(self, state: State) -> Sequence[Mark]:
        """The chain, wherever its links are up."""
        ends = enumerate(pairwise(state.position))
        return [Mark.line(*both) for i, both in ends if i + 1 in state.links[i]]
