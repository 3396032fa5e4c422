"""The back end whose drones are the simulator's."""

import copy

import numpy as np

from flockopt.envs import Contact, FlockEnv
from flockopt.envs.external import FreeFlight
from flockopt.live.backend import Backend, Order, Orders, Telemetry

FULL_BATTERY = 4.1  # V
_DESCENT_SPEED = 0.3  # m/s
_TOUCHDOWN = 0.002  # m between the hull and the floor


class SimulatedDrones:
    """The drones of `env`, as in `FreeFlight`, under orders. One that has come down under `Order.LAND` stays off."""

    def __init__(self, env: FlockEnv, grounded: bool) -> None:
        self.flight = FreeFlight(env, grounded)
        self.stopped = np.zeros(env.team.num_drones, bool)
        self._radius = env.team.drones.radius

    def step(self, orders: Orders) -> None:
        self.stopped |= orders.order == Order.STOP
        lands = (orders.order == Order.LAND) & (self.flight.bodies.position[:, 2] > self._radius + _TOUCHDOWN)
        flies = orders.order == Order.FLY
        velocity = np.where(flies[:, None], orders.velocity, [0.0, 0.0, -_DESCENT_SPEED])
        self.flight.step(velocity, orders.yaw_rate, (flies | lands) & ~self.stopped, orders.time)


class Simulator(Backend):
    """The scenario's own drones, which hover at their starts. Each `send` flies them for one control step."""

    name = "sim"
    real = False

    def __init__(self, env: FlockEnv) -> None:
        self.drones = SimulatedDrones(env, grounded=False)

    def connect(self) -> None:
        """Load the physics' kernels, which would otherwise hold up the first step."""
        count = len(self.drones.stopped)
        spare = copy.deepcopy(self.drones.flight)
        spare.step(np.zeros((count, 3)), np.zeros(count), np.ones(count, bool))
        spare.close()

    def send(self, orders: Orders) -> None:
        self.drones.step(orders)

    def read(self) -> Telemetry:
        count = len(self.drones.stopped)
        return Telemetry(self.drones.flight.bodies, np.zeros(count), np.ones(count, bool), np.full(count, FULL_BATTERY))

    def stop_motors(self) -> None:
        self.drones.stopped[:] = True

    def contacts(self) -> list[Contact]:
        return self.drones.flight.contacts

    def close(self) -> None:
        self.drones.flight.close()
