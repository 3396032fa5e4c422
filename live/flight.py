"""A live flight: agents in processes of their own, drones from a back end, and an ordinary rollout at the end.

Internal: `scripts` may use the names in `__all__`.
"""

import copy
import gc
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.bench import Rollout
from flockopt.bench.comparison.serialization import from_running_script
from flockopt.bench.flights.export import real_radii
from flockopt.bench.flights.flight import Flight
from flockopt.bench.flights.pairing import Pairing
from flockopt.controllers import PacketCounts
from flockopt.controllers.assembly.mixed import Controllers, members_of
from flockopt.controllers.assembly.registry import registered
from flockopt.envs import Contact, FlockEnv, Scenario
from flockopt.envs.external import Bodies, crazyflie_settings, mirror
from flockopt.envs.room import Room
from flockopt.envs.scenarios.loading import ScenarioLike
from flockopt.errors import InputError
from flockopt.files import check_writable
from flockopt.live import routes, scoring, udp
from flockopt.live.backend import Backend
from flockopt.live.clock import Clock
from flockopt.live.fleet import Fleet
from flockopt.live.limits import Limits
from flockopt.live.recorder import Recorder
from flockopt.live.simulator import Simulator
from flockopt.live.station import Commands, Station, refuse
from flockopt.live.supervisor import Event, Phase
from flockopt.live.worker import AgentSpec
from flockopt.team import CONTROL_RATE

__all__ = ["live_settings"]

_PARTS = {"take_off": Phase.TAKING_OFF, "landing": Phase.LANDING}
MOST_DRONES = 64  # each has a process
_HUNG = 1.0  # s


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
        saved: the file to which `run` has written the rollout; None until then.
    """

    def __init__(
        self,
        scenario: ScenarioLike = "lab",
        controller: Controllers | None = None,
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
        if not asked.drones.action.startswith("velocity"):
            raise InputError(f"a live flight sends velocities, so it cannot take the action {asked.drones.action!r}")
        if settings.get("rounds", settings.get("network.rounds", 1)) != 1:
            warnings.warn("rounds is ignored: agents exchange one packet in a control step", stacklevel=2)
        listed = [(udp.LOOPBACK, 0)] * count if addresses is None else udp.parse_addresses(addresses, count)
        settings = settings | live_settings(asked)
        options: dict[str, Any] = {"seed": seed, "physics": physics, "safety": safety, "planner": planner}
        self._new_flight = lambda: Flight(scenario, controller, settings=settings, **options)
        self._flight = self._new_flight()
        self._flight.env.reset(seed=seed)
        self.backend = backend(copy.deepcopy(self._flight.env))
        if self.backend.real:
            _warn_of_thin_margins(safety, settings)
            self._flight.env.close()
            settings |= crazyflie_settings(asked)
            self._flight = self._new_flight()
        env = self._flight.env
        self._first_observation = env.reset(seed=seed)[0]
        self.team = env.team
        self.start: Array = env.state.position
        self._clock = clock or Clock()
        pairing = Pairing(scenario, controller, safety, planner, settings)
        members = [  # another process has not seen `register_controller`
            registered(each) or from_running_script(each) if isinstance(each, str) else each
            for each in members_of(pairing.controller)
        ]
        pairing.controller = members if len(members) > 1 else members[0]
        recipe = AgentSpec(self.team, pairing.policy, seed)
        self._fleet = self._flight.policy = Fleet(recipe, listed, self._clock)
        self._room = Room(env)
        self._goals = _still_goals(env, self._room)
        self._station = Station(self.team, self._room, self.start, self.backend, limits or Limits(), self._clock)
        mirror(env, self._move, measured=self.backend.real)
        if self.backend.real:
            self._flight.settings["physics"] = self.backend.name
        self._began = 0.0
        self._seconds = {"real": 0.0, "cpu": 0.0}
        self._used = False
        self._is_in_hook = False
        self.saved: Path | None = None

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

    def land(self, reason: str = "a program asked for it") -> None:
        """Land the team, however often it is called. It only sets a flag."""
        self._station.land(reason)

    def check(self) -> None:
        """Start the agents, connect and run the checks, but do not arm. Raises `PreflightError` if they fail."""
        with ExitStack() as stack:
            self._prepare(stack)

    def run(self, after_step: Callable[[], None] = lambda: None, save: str | Path | None = None) -> None:
        """Check, arm, take off, fly the scenario and land. The rollout is written to `save` as it is flown.

        `after_step` is called after every step. While it or a task's hook takes its time, the drones hold their
        positions. An error or a signal lands them, and takes its usual course once they are down and the file is whole.
        """
        station = self._station
        path = check_writable(save) if save else None
        with station.signals.deferred(self._is_hung), ExitStack() as stack:
            self._prepare(stack)
            if station.is_cancelled:
                return
            if path:
                stack.callback(self._save, Recorder(path, self._so_far, station.land))
            gc.freeze()  # or a collection would hold up every thread while it looks through all that has been imported
            stack.callback(gc.unfreeze)
            self._began = self._clock.now()
            station.take_off()
            try:
                self._is_in_hook = True
                self._fly(after_step)
            except BaseException as error:
                station.land("Ctrl-C" if isinstance(error, KeyboardInterrupt) else f"an error: {error}")
                raise
            finally:
                self._is_in_hook = False
                self._follow(Phase.DOWN, lambda: None)
                station.join()
            if station.error:
                raise station.error

    def report(self) -> dict[str, Any]:
        """How the flight went as a live one.

        - `backend`, `ending`: what was flown, and why the flight ended.
        - `drones`: each one's last state: `landed`, `stopped`, `crashed` or `lost`. In a journal it may also be
          `flying`, `holding` or `landing`.
        - `crashes`: every contact, fall or unseen landing, from take-off to touchdown. Any makes the flight a failure.
        - `take_off`, `landing`: each one's `duration`, `min_clearance` and `touchdown_speed`, from the drones' reports.
        - `events`, `restarts`: what the supervisor did and when, and how often an agent was restarted.
        - `speed`: flown seconds for each real second. `late_steps`: those that began late.
        - `missed_commands`: those that did not come within their step.
        - `agent_ms`, `agent_ms_99`, `station_ms`: the mean CPU time of an agent's step, its 99th percentile, and the
          mean for the supervisor's process.
        - `packets`: the sums of the agents' `PacketCounts`, and those `refused` for their address.
        """
        station = self._station
        fleet = self._fleet
        supervisor = station.supervisor
        milliseconds = 1e3 * np.array(fleet.step_seconds[:] or [0.0])
        counts = [field.name for field in fields(PacketCounts)] + ["refused"]
        return {
            "backend": self.backend.name,
            "ending": supervisor.reason if supervisor else "not armed",
            "drones": supervisor.status.tolist() if supervisor else ["landed"] * self.team.num_drones,
            **self._scores(),
            "events": [event._asdict() for event in self.events],
            "restarts": sum(agent.restarts for agent in fleet.agents),
            "speed": self.steps * self.team.dt / self._seconds["real"] if self._seconds["real"] else None,
            "late_steps": int(station.late_steps),
            "missed_commands": max(self.steps * self.team.num_drones - len(fleet.step_seconds), 0),
            "agent_ms": float(milliseconds.mean()),
            "agent_ms_99": float(np.percentile(milliseconds, 99)),
            "station_ms": 1e3 * self._seconds["cpu"] / max(self.steps, 1),
            "packets": {name: int(fleet.total(name).sum()) for name in counts},
        }

    def rollout(self) -> Rollout:
        """The part that the agents flew, with `take_off_position` and `landing_position` beside it.

        Its `settings["live"]` is the `report`. A crash in any part of the flight makes it a failure.
        """
        if not self.steps:
            raise InputError("there is no rollout, because the agents have not flown")
        try:
            return self._with_report(self._flight.rollout())
        except Exception as error:
            warnings.warn(f"the rollout lacks the task's own metrics: {error}", stacklevel=2)
            return self._with_report(self._flight.so_far())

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
        if self.backend.real:
            refuse(routes.take_off_problems(self.team, self._room, self.start, self.start))
        refuse(routes.landing_problems(self.team, self._room, self._goals))
        self._load_kernels()
        self._fleet.launch(self._first_observation, lambda: self._station.is_cancelled)
        if not self._station.is_cancelled:
            self._station.check()

    def _load_kernels(self) -> None:
        """Run the station's side for a few steps on drones that stand still, so that nothing compiles in flight."""
        flight = self._new_flight()
        flight.env.reset(seed=flight.settings["seed"])
        state = flight.env.state
        still = Bodies(state.position, state.orientation, state.velocity, state.angular_velocity)
        mirror(flight.env, lambda _: still, measured=self.backend.real)
        flight.run(lambda: flight.steps == 2)
        self._room.still.segment_distance(self.start, self.start)
        self._room.still.distance(self.start)
        self._flight.env.resolved_scenario()

    def _fly(self, after_step: Callable[[], None]) -> None:
        """Follow the take-off, let the agents fly, and follow the landing."""
        station = self._station

        def is_over() -> bool:
            after_step()
            if self._fleet.given_up:
                station.land(self._fleet.given_up)
            return station.phase is not Phase.FLYING

        self._follow(Phase.FLYING, after_step)
        if station.phase is Phase.FLYING:
            self._fleet.hand_over(self._clock.now())
            real = time.monotonic()
            cpu = time.process_time()
            try:
                self._flight.run(is_over)
            finally:
                self._seconds = {"real": time.monotonic() - real, "cpu": time.process_time() - cpu}
        contacts = self._flight.env.contacts if self.steps < self.max_steps else ()
        station.land(str(contacts[0]) if contacts else "the flight is over")
        self._follow(Phase.DOWN, after_step)

    def _follow(self, until: Phase, after_step: Callable[[], None]) -> None:
        """Keep step with the supervisor while it flies the drones itself."""
        while self._station.phase not in (until, Phase.DOWN):
            self._station.exchange()
            after_step()

    def _move(self, command: Array) -> Bodies:
        return self._station.exchange(Commands(command, self._fleet.answered))

    def _is_hung(self) -> bool:
        """Whether the drones have been down for a while, and a user's code has still not returned."""
        return self._is_in_hook and self._station.seconds_down > _HUNG

    def _scores(self) -> dict[str, Any]:
        supervisor = self._station.supervisor
        figures: dict[str, Any] = dict.fromkeys(_PARTS)
        if supervisor is None:
            return figures | {"crashes": []}
        contacts: dict[str, Sequence[Contact]] = {"": self._flight.env.contacts}
        for name, phase in _PARTS.items():
            if samples := self._station.samples[phase][:]:
                figures[name], found = scoring.score(self.team, self._room, supervisor.rest, samples)
                contacts[f"in {name.replace('_', '-')}"] = found
        contacts["in the simulator"] = self.backend.contacts()
        return figures | {"crashes": scoring.crashes(contacts, supervisor.status.tolist(), supervisor.last_heights)}

    def _with_report(self, rollout: Rollout) -> Rollout:
        report = self.report()
        samples = {name: self._station.samples[phase][:] for name, phase in _PARTS.items()}
        arrays = {f"{name}_position": np.array([each.position for each in own]) for name, own in samples.items() if own}
        metrics = dict(rollout.metrics)
        if crashes := report["crashes"]:
            metrics |= {"success": False, "failure": "contact", "collisions": max(metrics["collisions"], len(crashes))}
            metrics["first_contact"] = metrics["first_contact"] or crashes[0]
        return replace(
            rollout, arrays=rollout.arrays | arrays, metrics=metrics, settings=rollout.settings | {"live": report}
        )

    def _so_far(self) -> Rollout | None:
        return self._with_report(self._flight.so_far()) if self.steps else None

    def _save(self, recorder: Recorder) -> None:
        self.saved = recorder.close(lambda: self.rollout() if self.steps else None)


def _warn_of_thin_margins(safety: bool, settings: dict[str, Any]) -> None:
    if not safety or "safety.margin" in settings:
        cause = "safety.margin is given" if safety else "the safety filter is off"
        warnings.warn(f"{cause}, so these drones may not keep the margins that a real Crazyflie needs", stacklevel=3)


def _still_goals(env: FlockEnv, room: Room) -> Array:
    """Where the flight should end, for each drone whose place is known, still and free. For the others, its start."""
    state = env.state
    targets = env.resolved_scenario().targets
    goals = state.optimal_position
    if not np.isfinite(goals).all() or any(np.ptp(np.array(each.waypoints)[:, 1:], axis=0).any() for each in targets):
        return state.position
    return np.where((room.still.distance(goals) > env.team.drones.radius)[:, None], goals, state.position)


def live_settings(scenario: Scenario) -> dict[str, Any]:
    """The overrides that make a scenario's links those of agents, and its hulls as wide as the real drones."""
    radii = real_radii(scenario)
    settings: dict[str, Any] = {
        "network.rounds": 1,
        "drones.radius": radii.tolist() if np.ptp(radii) else float(radii[0]),
    }
    if not scenario.network.silent:
        settings["network.delay"] = max(scenario.network.delay, 1 / CONTROL_RATE)
    return settings
