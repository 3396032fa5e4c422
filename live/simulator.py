"""Simulated drones that take orders, and the back end that is made of them."""

import numpy as np

from flockopt.envs import FlockEnv
from flockopt.envs.external import FreeFlight
from flockopt.live.backend import DESCENT_SPEED, Backend, Order, Orders, Telemetry

FULL_BATTERY = 4.1  # V
_TOUCHDOWN = 0.002  # m between the hull and the floor


class SimulatedDrones:
    """The drones of `env`, as in `FreeFlight`. Each follows its last `order` and `velocity` until they are changed."""

    def __init__(self, env: FlockEnv, grounded: bool) -> None:
        self.flight = FreeFlight(env, grounded)
        self.order = np.full(env.team.num_drones, Order.OFF if grounded else Order.FLY)
        self.velocity = np.zeros((env.team.num_drones, 3))
        self._radius = env.team.radius

    def step(self) -> None:
        """Fly one control step. A drone that has come down under `Order.LAND` stops its motors."""
        on_floor = self.flight.bodies.position[:, 2] < self._radius + _TOUCHDOWN
        self.order[(self.order == Order.LAND) & on_floor] = Order.OFF
        velocity = np.where((self.order == Order.FLY)[:, None], self.velocity, 0.0)
        velocity[self.order == Order.LAND, 2] = -DESCENT_SPEED
        self.flight.step(velocity, self.order != Order.OFF)


class Simulator(Backend):
    """The scenario's own drones, which hover at their starts. Each `send` flies them for one control step."""

    name = "sim"
    real = False

    def __init__(self, env: FlockEnv) -> None:
        self.drones = SimulatedDrones(env, grounded=False)

    def send(self, orders: Orders) -> None:
        self.drones.order[:] = orders.order
        self.drones.velocity[:] = orders.velocity
        self.drones.step()

    def read(self) -> Telemetry:
        count = len(self.drones.order)
        return Telemetry(self.drones.flight.bodies, np.zeros(count), np.ones(count, bool), np.full(count, FULL_BATTERY))

    def stop_motors(self) -> None:
        self.drones.order[:] = Order.OFF

    def close(self) -> None:
        self.drones.flight.close()
