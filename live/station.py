"""The ground station's loop: telemetry in, orders out, once in every control step."""

from collections.abc import Callable

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.external import Bodies
from flockopt.errors import UnavailableError
from flockopt.live import preflight
from flockopt.live.backend import Backend, Order, Orders
from flockopt.live.clock import Clock
from flockopt.live.supervisor import Limits, Phase, Supervisor
from flockopt.team import Team

_CHECK_TIME = 1.0  # s of telemetry in one round of checks
_CHECK_ROUNDS = 6  # an estimate may take some seconds to settle
_LONGEST_ARREARS = 0.1  # s; a loop that is further behind does not hurry to catch up
_LATE = 0.5  # of a control step


class PreflightError(UnavailableError):
    """The drones are not fit to fly. None has been armed."""


class Station:
    """Flies `backend`'s drones, which are to begin their task at `start`, (N, 3), under a `Supervisor`.

    Attributes:
        interrupts: how often the user has asked to stop. Once lands the team, and twice stops the motors.
        steps, late_steps: control steps so far, and those that began more than half a step late.
        supervisor: None until the drones are armed.
    """

    def __init__(self, team: Team, start: Array, backend: Backend, limits: Limits, clock: Clock) -> None:
        self.backend = backend
        self.clock = clock
        self.interrupts = 0
        self.steps = 0
        self.late_steps = 0
        self.supervisor: Supervisor | None = None
        self._team = team
        self._start = start
        self._limits = limits
        self._next_step = clock.now()

    @property
    def phase(self) -> Phase:
        return self.supervisor.phase if self.supervisor else Phase.DOWN

    def check(self) -> None:
        """Connect, and raise `PreflightError` unless the drones are fit to fly."""
        self.backend.connect()
        if not self.backend.real:
            return
        count = self._team.num_drones
        motors_off = Orders(np.full(count, Order.OFF), np.zeros((count, 3)))
        for _ in range(_CHECK_ROUNDS):
            samples = []
            for _ in range(round(_CHECK_TIME / self._team.dt)):
                self.backend.send(motors_off)
                self._wait()
                samples.append(self.backend.read())
            problems = preflight.problems(self._team, self._start, self._limits, samples)
            if not problems or self.interrupts:
                break
        if problems := problems + self.backend.refusals():
            raise PreflightError("the checks before arming failed: " + "; ".join(problems))
        preflight.warn_of_weak_batteries(self._limits, samples[-1])

    def take_off(self, after_step: Callable[[], None]) -> None:
        """Arm, and return once the drones hover at their starts or the supervisor has given up."""
        self.backend.arm()
        self._next_step = self.clock.now()
        self.steps = self.late_steps = 0
        self._telemetry = self.backend.read()
        self.supervisor = Supervisor(self._team, self._start, self._limits, self.clock.now(), not self.backend.real)
        self._run_phase(Phase.TAKING_OFF, after_step)

    def land(self, reason: str, after_step: Callable[[], None]) -> None:
        """Return once the drones are down."""
        if self.supervisor:
            self.supervisor.land(self.clock.now(), reason)
            self._run_phase(Phase.LANDING, after_step)

    def step(self, command: Array, age: Array) -> Bodies:
        """One control step under the agents' `command`s, which are `age` seconds old. Returns the bodies after it."""
        supervisor = self.supervisor
        now = self.clock.now()
        assert supervisor is not None
        if self.interrupts:
            supervisor.land(now, "Ctrl-C")
        if self.interrupts > 1 and supervisor.phase is not Phase.DOWN:
            self.backend.stop_motors()
            supervisor.stop(now, "a second Ctrl-C")
        self.backend.send(supervisor.update(now, self._telemetry, command, age))
        self._wait()
        self._telemetry = self.backend.read()
        return self._telemetry.bodies

    def _run_phase(self, phase: Phase, after_step: Callable[[], None]) -> None:
        count = self._team.num_drones
        while self.phase is phase:
            self.step(np.zeros((count, 3)), np.zeros(count))
            after_step()

    def _wait(self) -> None:
        self._next_step += self._team.dt
        self.clock.sleep_until(self._next_step)
        now = self.clock.now()
        self.steps += 1
        self.late_steps += now - self._next_step > _LATE * self._team.dt
        if now - self._next_step > _LONGEST_ARREARS:
            self._next_step = now
