"""The controllers that hand a round quadratic cost to an algorithm of `optim`."""

from dataclasses import asdict
from typing import Any

import numpy as np

from flockopt import optim
from flockopt._errors import PairingError
from flockopt._types import Array, Observation
from flockopt.controllers._networked import CURVATURE, LARGEST_TUNED_GRAPH, Optimizer, trailing_time, tuning_graph
from flockopt.optim._quadratic import QuadraticLocal
from flockopt.optim._runner import Runner


class _SignFlow(Optimizer):
    def _step(self, runner: Runner, obs: Observation, local: QuadraticLocal) -> Array:
        # An explicit step reads the data at its start, and the observation is all there is.
        return runner.step(local.shifted(self.team.dt) if self.algorithm.printed else local)


class FiniteTimeController(_SignFlow):
    """Shi, Wen and Yu (18)/(19): finite-time consensus on the targets' centre."""

    method = optim.FiniteTime

    def _flight_gains(self) -> dict[str, Any]:
        # Enough for one link to carry half the team's gradients within a second, twice over.
        team = self.team
        return {"alpha": team.num_drones * CURVATURE * (team.target_spread + team.max_speed)}

    def _local(self, obs: Observation, target: Array, target_velocity: Array) -> QuadraticLocal:
        return self._quadratic(target, center_velocity=target_velocity)


class AllocationController(FiniteTimeController):
    """Shi, Wen and Yu (30): the drones agree on a price, so that their positions meet the demand."""

    method = optim.Allocation
    tasks = ("track", "allocate")

    def _local(self, obs: Observation, target: Array, target_velocity: Array) -> QuadraticLocal:
        if self.team.task == "track":
            offset = self._flat(obs, "offset")
            return self._quadratic(offset, demand=target + offset, demand_velocity=target_velocity)
        demand, drift = self._flat(obs, "demand"), self._flat(obs, "demand_velocity")
        curvature = CURVATURE * obs["weight"].astype(float)
        return QuadraticLocal(self._clock, curvature, target, target_velocity, demand, drift)

    def _first_iterate(self, obs: Observation, local: QuadraticLocal) -> Array:
        return self._flat(obs, "position")

    def _places(self, obs: Observation, x: Array) -> Array:
        return x


class ProjectionController(_SignFlow):
    """Wen and Qin (17): a subgradient flow with an exact consensus penalty.

    The flow trails a moving optimum by 1 / `rate` seconds, so each drone aims that far ahead.
    """

    method = optim.Projection

    def _flight_gains(self) -> dict[str, Any]:
        rate = 2.0 if self._bad_links() else 10.0
        return {"rate": rate, "coupling": rate * self.team.num_drones * self.team.target_spread / 2}

    def _local(self, obs: Observation, target: Array, target_velocity: Array) -> QuadraticLocal:
        self._require_positive("rate")
        rate = float(self.gains["rate"])
        return self._quadratic(target + target_velocity / rate, rate)


class GradientTrackingController(Optimizer):
    """Liu's algorithm 1: gradient tracking with momentum.

    The iterates trail a moving optimum by a time that follows from the gains, so each drone aims
    that far ahead.
    """

    method = optim.GradientTracking

    def _flight_gains(self) -> dict[str, Any]:
        return asdict(self.method().tuned(tuning_graph(self.team), CURVATURE))

    def _mean_step(self) -> float:
        """The share of the way to the optimum that the team's mean covers in an iteration."""
        return self.algorithm.alpha * CURVATURE

    def _local(self, obs: Observation, target: Array, target_velocity: Array) -> QuadraticLocal:
        iterations = (1 - self.algorithm.momentum) / self._mean_step()
        return self._quadratic(target + target_velocity * trailing_time(self.team, iterations))

    def _first_iterate(self, obs: Observation, local: QuadraticLocal) -> Array:
        return local.center  # with no gradient to track yet, the first estimates of the weights do no harm


class DirectedTrackingController(GradientTrackingController):
    """Liu's algorithm 2: gradient tracking on any strongly connected graph."""

    method = optim.DirectedTracking

    def _flight_gains(self) -> dict[str, Any]:
        if self.team.num_drones > LARGEST_TUNED_GRAPH:
            raise PairingError(f"its messages grow with the team, so it flies at most {LARGEST_TUNED_GRAPH} drones")
        return super()._flight_gains()

    def _mean_step(self) -> float:
        return super()._mean_step() * self.team.num_drones


class ADMMController(Optimizer):
    """Relaxed consensus ADMM, which tolerates loss, delay and changing links.

    The drones agree on a straight-line motion (its position at time 0 and its velocity) rather
    than on a point, so a late message is not out of date.
    """

    method = optim.ADMM

    def _flight_gains(self) -> dict[str, Any]:
        return asdict(self.method().tuned(tuning_graph(self.team), CURVATURE))

    def _local(self, obs: Observation, target: Array, target_velocity: Array) -> QuadraticLocal:
        return self._quadratic(np.hstack([target - self._clock[:, None] * target_velocity, target_velocity]))

    def _first_iterate(self, obs: Observation, local: QuadraticLocal) -> Array:
        return local.center

    def _places(self, obs: Observation, x: Array) -> Array:
        origin, velocity = np.hsplit(x, 2)
        return super()._places(obs, origin + self._clock[:, None] * velocity)
