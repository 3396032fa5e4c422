"""The supervisor's loop, on a thread of its own: telemetry in, orders out, once in every control step.

Nothing in that loop waits for the terminal, a disk or a user's code, and no error ends it before the drones are down.
"""

import math
import queue
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.external import Bodies
from flockopt.envs.room import Room
from flockopt.errors import UnavailableError
from flockopt.live import preflight, routes
from flockopt.live.backend import LANDING_REPEATS, Backend, Order, Orders, Telemetry, landing_time
from flockopt.live.clock import Clock
from flockopt.live.limits import Limits, is_silent
from flockopt.live.scoring import StepReports
from flockopt.live.signals import Signals
from flockopt.live.supervisor import Phase, Supervisor
from flockopt.team import Team

_FIRST_REPORTS = 0.25  # s
_CHECK_TIME = 1.0  # s of telemetry in one round of checks
_CHECK_ROUNDS = 6  # an estimate may take some seconds to settle
_ARMING_TIME = 3.0  # s; brushless motors have 2 s to spin up (platform_defaults.h)
_LONGEST_ARREARS = 0.1  # s; a loop that is further behind does not hurry to catch up
_LATE = 0.5  # of a control step


class PreflightError(UnavailableError):
    """The drones are not fit to fly. None has taken off."""


class Commands(NamedTuple):
    """The agents' last commands, (N, 4), and when each was asked for, (N,)."""

    values: Array
    asked: Array


class Station:
    """Flies `backend`'s drones, which are to begin their task at `start`, (N, 3), under a `Supervisor`.

    Attributes:
        interrupts: how often a program has asked to stop. Once lands the team, and twice stops the motors.
        late_steps: control steps that began more than half a step late.
        supervisor: None until the drones are armed.
        samples: where the drones were in each step of take-off and of landing.
        error: the first that the back end or the supervisor raised in flight.
    """

    def __init__(self, team: Team, room: Room, start: Array, backend: Backend, limits: Limits, clock: Clock) -> None:
        count = team.num_drones
        self.backend = backend
        self.clock = clock
        self.signals = Signals()
        self.interrupts = 0
        self.late_steps = 0
        self.supervisor: Supervisor | None = None
        self.samples: dict[Phase, list[StepReports]] = {Phase.TAKING_OFF: [], Phase.LANDING: []}
        self.error: Exception | None = None
        self._team = team
        self._room = room
        self._start = start
        self._limits = limits
        self._motors_off = Orders(np.full(count, Order.OFF), np.zeros((count, 3)), np.zeros(count))
        self._next_step = clock.now()
        self._scenario_steps = 0
        self._reason: str | None = None
        self._abandoned_until: float | None = None
        self._posts: queue.SimpleQueue[Commands | None] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[tuple[Bodies, float]] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._run, name="supervisor")
        self._ended_at = math.inf  # in real time

    @property
    def phase(self) -> Phase:
        return self.supervisor.phase if self.supervisor else Phase.DOWN

    @property
    def seconds_down(self) -> float:
        """Real seconds since the loop ended; negative until then."""
        return time.monotonic() - self._ended_at

    @property
    def is_cancelled(self) -> bool:
        """Whether the flight has been called off. For the time before `take_off`."""
        self.signals.poll()
        return bool(self.interrupts or self._reason or self.signals.first)

    def check(self) -> None:
        """Connect, and raise `PreflightError` unless the drones are fit to fly."""
        self.backend.connect()
        if not self.backend.real:
            return
        for _ in range(round(_FIRST_REPORTS / self._team.dt)):
            self._stand()
        for _ in range(_CHECK_ROUNDS):
            samples = [self._stand() for _ in range(round(_CHECK_TIME / self._team.dt))]
            problems = preflight.problems(self._team, self._start, self._limits, samples)
            if not problems or self.is_cancelled:
                break
        stand = samples[-1].bodies.position
        problems = problems or routes.take_off_problems(self._team, self._room, stand, self._start)
        refuse(problems + self.backend.refusals())
        preflight.warn_of_weak_batteries(self._limits, samples[-1])

    def take_off(self) -> None:
        """Arm, and start the loop. From then on, call `exchange` until the drones are down, and then `join`."""
        self.backend.arm()
        self._next_step = self.clock.now()
        for _ in range(round(_ARMING_TIME / self._team.dt)):
            if self.backend.unarmed():
                self._stand()
        refuse([f"drone {drone} did not confirm that it is armed" for drone in self.backend.unarmed()])
        now = self._next_step = self._measured_at = self.clock.now()
        self.late_steps = 0
        self._telemetry = first = self.backend.read()
        self._commands: Commands | None = None
        self.supervisor = Supervisor(self._team, self._room, self._start, self._limits, now, first, self.backend.real)
        self._thread.start()

    def land(self, reason: str) -> None:
        """Ask for a landing. It only sets a flag, so any thread may."""
        self._reason = self._reason or reason

    def exchange(self, commands: Commands | None = None) -> Bodies:
        """Hand the loop the agents' commands, if they fly, and return the bodies after the step that used them."""
        if commands:  # however late they were asked for, they answer what was last measured
            commands = commands._replace(asked=np.minimum(commands.asked, self._measured_at))
        if self.seconds_down >= 0:
            return self._telemetry.bodies
        self._posts.put(commands)
        bodies, self._measured_at = self._answers.get()
        return bodies

    def join(self) -> None:
        self._thread.join()

    def _stand(self) -> Telemetry:
        self.backend.send(self._motors_off)
        self._wait()
        return self.backend.read()

    def _run(self) -> None:
        try:
            while self.phase is not Phase.DOWN:
                is_awaited = self._take_commands()
                self._step()
                if is_awaited:
                    self._answers.put((self._telemetry.bodies, self.clock.now()))
        finally:
            self._ended_at = time.monotonic()
            self._answers.put((self._telemetry.bodies, self.clock.now()))

    def _take_commands(self) -> bool:
        """Wait for a call of `exchange`, until this step is over at the latest. Returns whether one came."""
        deadline = self._next_step + self._team.dt
        with suppress(queue.Empty):
            commands = self._posts.get(
                timeout=None if self.clock.waits_for_restarts else self.clock.reply_timeout(deadline)
            )
            self._commands = commands or self._commands
            self._scenario_steps += commands is not None and self.phase is Phase.FLYING
            return True
        return False

    def _step(self) -> None:
        supervisor = self.supervisor
        assert supervisor is not None
        now = self.clock.now()
        orders = None
        with self._surviving():
            self._obey(supervisor, now)
            if self._abandoned_until is None:
                orders = self._supervise(supervisor, now)
        with self._surviving():
            self.backend.send(orders or self._abandon(supervisor, now))
        self._wait()
        self._telemetry = self._telemetry._replace(silence=self._telemetry.silence + self._team.dt)
        with self._surviving():
            self._telemetry = self.backend.read()

    def _obey(self, supervisor: Supervisor, now: float) -> None:
        self.signals.poll()
        if reason := self.signals.reason or ("Ctrl-C" if self.interrupts else self._reason):
            supervisor.land(now, reason)
        if max(self.interrupts, self.signals.presses) > 1:
            self.backend.stop_motors()
            supervisor.stop(now, "a second Ctrl-C")

    def _supervise(self, supervisor: Supervisor, now: float) -> Orders:
        telemetry = self._telemetry
        count = self._team.num_drones
        if self._commands is None and supervisor.phase is Phase.FLYING:
            self._commands = Commands(np.zeros((count, 4)), np.full(count, now))
        values, asked = self._commands or (np.zeros((count, 4)), np.full(count, now))
        phase = supervisor.phase
        moment = max(self._scenario_steps - (phase is Phase.FLYING), 0) * self._team.dt
        orders = supervisor.update(now, moment, telemetry, values, now - asked)
        if phase in self.samples:
            heard = ~is_silent(self._limits, telemetry)
            self.samples[phase].append(StepReports(moment, telemetry.bodies.position, telemetry.bodies.velocity, heard))
        self._scenario_steps += phase is Phase.LANDING
        return orders

    def _abandon(self, supervisor: Supervisor, now: float) -> Orders:
        """The supervisor itself has failed, so each drone must land by itself."""
        if self._abandoned_until is None:
            self._abandoned_until = now + LANDING_REPEATS + landing_time(self._telemetry.bodies.position[:, 2].max())
        if now > self._abandoned_until:
            supervisor.give_up(now)
        order = Order.OFF if supervisor.phase is Phase.DOWN else Order.LAND
        return self._motors_off._replace(order=np.full(self._team.num_drones, order))

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.error = self.error or error
            self.land(f"an error: {error}")

    def _wait(self) -> None:
        self._next_step += self._team.dt
        self.clock.sleep_until(self._next_step)
        now = self.clock.now()
        self.late_steps += now - self._next_step > _LATE * self._team.dt
        if now - self._next_step > _LONGEST_ARREARS:
            self._next_step = now


def refuse(problems: list[str]) -> None:
    if problems:
        raise PreflightError("the checks before arming failed: " + "; ".join(problems))
