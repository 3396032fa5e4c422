"""A live flight: agents in processes of their own, drones from a back end, and an ordinary rollout at the end.

Internal: `scripts` may use the names in `__all__`.
"""

import copy
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import fields
from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.bench import Rollout
from flockopt.bench.comparison.parcels import from_running_script
from flockopt.bench.flights.export import real_radius
from flockopt.bench.flights.flight import Flight
from flockopt.bench.flights.pairing import Pairing
from flockopt.controllers import PacketCounts
from flockopt.controllers.assembly.registry import ControllerLike, registered
from flockopt.envs import FlockEnv, Scenario
from flockopt.envs.external import Bodies, mirror
from flockopt.envs.scenarios.loading import ScenarioLike
from flockopt.errors import InputError
from flockopt.live import udp
from flockopt.live.backend import Backend
from flockopt.live.clock import Clock
from flockopt.live.fleet import Fleet
from flockopt.live.simulator import Simulator
from flockopt.live.station import Station
from flockopt.live.supervisor import Event, Limits, Phase
from flockopt.live.worker import Recipe
from flockopt.team import CONTROL_RATE

__all__ = ["live_settings"]

MOST_DRONES = 64  # each has a process


class LiveFlight:
    """A flight in real time with one process for each drone. docs/live.md is its manual.

    Making one checks every name and setting, and starts nothing. The arguments are those of `flockopt.fly`, and:

    Args:
        backend: makes the `Backend` from a copy of the flight's environment, which has been reset. By default
            the drones are the simulator's.
        addresses: `"host:port"` for each agent, all of this machine. By default they take free ports on 127.0.0.1.
        limits: when the supervisor steps in.
        clock: real time by default. Under a `LockstepClock` the simulator waits for the agents.

    Attributes:
        start: (N, 3) where the drones begin their task. Real ones must stand on the floor below.
    """

    def __init__(
        self,
        scenario: ScenarioLike = "lab",
        controller: ControllerLike | None = None,
        *,
        backend: Callable[[FlockEnv], Backend] = Simulator,
        addresses: Sequence[str] | None = None,
        limits: Limits | None = None,
        clock: Clock | None = None,
        seed: int = 0,
        physics: str = "pybullet",
        safety: bool = True,
        planner: bool | None = None,
        **settings: Any,
    ) -> None:
        asked = Pairing(scenario, controller, safety, planner, settings).scenario
        count = asked.num_drones
        if count > MOST_DRONES:
            raise InputError(f"a live flight has a process for each drone, and at most {MOST_DRONES}, not {count}")
        if settings.get("rounds", settings.get("network.rounds", 1)) != 1:
            warnings.warn("rounds is ignored: agents exchange one packet in a control step", stacklevel=2)
        listed = [(udp.LOOPBACK, 0)] * count if addresses is None else udp.parse_addresses(addresses, count)
        settings = settings | live_settings(asked)
        options: dict[str, Any] = {"seed": seed, "physics": physics, "safety": safety, "planner": planner}
        self._new_flight = lambda: Flight(scenario, controller, settings=settings, **options)
        self._flight = self._new_flight()
        env = self._flight.env
        self._first_observation = env.reset(seed=seed)[0]
        self.team = env.team
        self.start: Array = env.state.position
        self._clock = clock or Clock()
        pairing = Pairing(scenario, controller, safety, planner, settings)
        if isinstance(pairing.controller, str):  # another process has not seen `register_controller`
            pairing.controller = registered(pairing.controller) or from_running_script(pairing.controller)
        recipe = Recipe(self.team, pairing.policy, seed)
        self._fleet = self._flight.policy = Fleet(recipe, listed, self._clock)
        self.backend = backend(copy.deepcopy(env))
        self._station = Station(self.team, self.start, self.backend, limits or Limits(), self._clock)
        mirror(env, self._move, measured=self.backend.real)
        if self.backend.real:
            self._flight.settings["physics"] = self.backend.name
        self._began = 0.0
        self._seconds = {"real": 0.0, "cpu": 0.0}
        self._used = False

    @property
    def steps(self) -> int:
        """How many control steps the agents have flown."""
        return self._flight.steps

    @property
    def max_steps(self) -> int:
        """How many the scenario has."""
        return self._flight.env.max_steps

    @property
    def agent_pids(self) -> list[int]:
        """The process id of each drone's agent, once the flight has begun."""
        return [agent.process.pid for agent in self._fleet.agents]

    @property
    def events(self) -> list[Event]:
        """What the supervisor has done so far, and the agents that were restarted. Times count from arming."""
        supervised = self._station.supervisor.events if self._station.supervisor else []
        events = sorted([*self._fleet.events, *supervised], key=lambda event: event.time)
        return [Event(round(moment - self._began, 3), text) for moment, text in events]

    def interrupt(self) -> None:
        """What Ctrl-C does: the first call lands the team, and the second stops the motors. It only sets a flag."""
        self._station.interrupts += 1

    def check(self) -> None:
        """Start the agents, connect and run the checks, but do not arm. Raises `PreflightError` if they fail."""
        with ExitStack() as stack:
            self._prepare(stack)

    def run(self, after_step: Callable[[], None] = lambda: None) -> None:
        """Check, arm, take off, fly the scenario and land. `after_step` is called in every step, and must be quick.

        Whatever goes wrong in flight, the drones are landed first, and what was flown stays readable.
        """
        station = self._station
        with ExitStack() as stack:
            self._prepare(stack)
            if station.interrupts:
                return
            self._began = self._clock.now()
            try:
                station.take_off(after_step)
                if station.phase is Phase.FLYING:
                    self._fly(after_step)
                contacts = self._flight.env.contacts if self.steps < self.max_steps else ()
                station.land(str(contacts[0]) if contacts else "the flight is over", after_step)
            except BaseException as error:
                self._land_after(error)
                raise

    def report(self) -> dict[str, Any]:
        """How the flight went as a live one. docs/live.md describes each entry."""
        station = self._station
        fleet = self._fleet
        supervisor = station.supervisor
        milliseconds = 1e3 * np.array(fleet.step_seconds or [0.0])
        flown = self.steps * self.team.dt
        counts = [field.name for field in fields(PacketCounts)] + ["refused"]
        return {
            "backend": self.backend.name,
            "ending": supervisor.reason if supervisor else "not armed",
            "drones": supervisor.status.tolist() if supervisor else ["landed"] * self.team.num_drones,
            "events": [event._asdict() for event in self.events],
            "restarts": sum(agent.restarts for agent in fleet.agents),
            "speed": flown / self._seconds["real"] if flown else None,
            "late_steps": int(station.late_steps),
            "missed_commands": self.steps * self.team.num_drones - len(fleet.step_seconds),
            "agent_ms": float(milliseconds.mean()),
            "agent_ms_99": float(np.percentile(milliseconds, 99)),
            "station_ms": 1e3 * self._seconds["cpu"] / max(self.steps, 1),
            "packets": {name: int(fleet.total(name).sum()) for name in counts},
        }

    def rollout(self) -> Rollout:
        """The part that the agents flew, without take-off and landing. Its `settings["live"]` is the `report`."""
        if not self.steps:
            raise InputError("there is no rollout, because the agents have not flown")
        self._flight.settings["live"] = self.report()
        return self._flight.rollout()

    def simulate(self) -> Rollout:
        """The same flight in the simulator alone, with the agents' one round a step and the real rotor tips."""
        flight = self._new_flight()
        flight.run()
        return flight.rollout()

    def _prepare(self, stack: ExitStack) -> None:
        if self._used:
            raise InputError("a LiveFlight is checked or flown once; make a new one")
        self._used = True
        stack.callback(self._fleet.close)
        stack.callback(self.backend.close)
        self._load_kernels()
        self._fleet.launch(self._first_observation, lambda: self._station.interrupts > 0)
        if not self._station.interrupts:
            self._station.check()

    def _load_kernels(self) -> None:
        """Run the station's side for a few steps on drones that stand still, so that nothing compiles in flight."""
        flight = self._new_flight()
        flight.env.reset(seed=flight.settings["seed"])
        state = flight.env.state
        still = Bodies(state.position, state.orientation, state.velocity, state.angular_velocity)
        mirror(flight.env, lambda _: still, measured=self.backend.real)
        flight.run(lambda: flight.steps == 2)

    def _fly(self, after_step: Callable[[], None]) -> None:
        def is_over() -> bool:
            after_step()
            if self._fleet.given_up and self._station.supervisor:
                self._station.supervisor.land(self._clock.now(), self._fleet.given_up)
            return self._station.phase is not Phase.FLYING

        self._fleet.hand_over(self._clock.now())
        real = time.monotonic()
        cpu = time.process_time()
        try:
            self._flight.run(is_over)
        finally:
            self._seconds = {"real": time.monotonic() - real, "cpu": time.process_time() - cpu}

    def _move(self, command: Array) -> Bodies:
        return self._station.step(command, self._fleet.command_ages(self._clock.now()))

    def _land_after(self, error: BaseException) -> None:
        """Land after an error, or after a Ctrl-C that nobody handles. Another Ctrl-C stops the motors."""
        station = self._station
        station.interrupts += isinstance(error, KeyboardInterrupt)
        while station.phase is not Phase.DOWN:
            with suppress(KeyboardInterrupt):
                station.land("Ctrl-C" if station.interrupts else f"an error: {error}", lambda: None)
            station.interrupts += 1


def live_settings(scenario: Scenario) -> dict[str, Any]:
    """The overrides that make a scenario's links those of agents, and its hulls as wide as the real drones."""
    settings = {"network.rounds": 1, "drones.radius": real_radius(scenario)}
    if not scenario.network.silent:
        settings["network.delay"] = max(scenario.network.delay, 1 / CONTROL_RATE)
    return settings
