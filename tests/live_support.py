"""The real cflib against stand-ins on 127.0.0.1, where time passes only when the flight's clock says so."""

import copy
import queue
from contextlib import contextmanager

import numpy as np
from support import scenario

from flockopt import live, load_scenario
from flockopt.envs import FlockEnv
from flockopt.envs.external import crazyflie_settings
from flockopt.envs.room import Room
from flockopt.live.flight import live_settings
from flockopt.live.station import Commands, Station
from flockopt.live.supervisor import Phase

ONE = scenario([[0, 0, 0.4]])
PAIR = scenario([[0, 0, 0.4], [1, 0, 0.4]], [[0, 1, 0.4], [1, 1, 0.4]], duration=3.0)
_ECHO = b"lab clock"  # as long as the library's own
FAULT_TIME = 4.5  # s after arming, when the agents fly


def reset_env(source=PAIR, **settings):
    env = FlockEnv(source, physics="fast", **settings)
    env.reset(seed=0)
    return env


def real_env(source):
    return reset_env(load_scenario(source, **live_settings(source) | crazyflie_settings(source)))


class Lab(live.LockstepClock):
    """A clock that steps the stand-ins: once the library has sent all, and until it has read what they report."""

    def __init__(self, faults=(), tracker=None):
        super().__init__(patience=300)
        self.faults = [live.Fault.parse(fault) for fault in faults]
        self.tracker = tracker
        self.waits_for_tracker = True
        self.path, self.powered = [], []
        self._echoes = {}

    def backend(self, env):
        self.stand_ins = live.StandIns(copy.deepcopy(env), faults=self.faults, real_time=False)
        self.crazyflies = live.Crazyflies(env, self.stand_ins.uris, self.tracker and (lambda: self.tracker(self)), self)
        return self.crazyflies

    def sleep_until(self, moment):
        if self.crazyflies.tracking and self.waits_for_tracker:
            self.crazyflies.tracking.requests.join()
        for drone in self.crazyflies.drones:
            drone.outbox.join()
        super().sleep_until(moment)
        self.stand_ins.step()
        self.path.append(self.stand_ins.positions)
        self.powered.append(self.stand_ins.drones[0].is_powered)
        for drone, firmware in zip(self.crazyflies.drones, self.stand_ins.drones, strict=True):
            if firmware.is_heard and drone._cf.link:
                self._echo(drone._cf)

    def _echo(self, cf):
        """Packets are read in order, so all have been once this comes back."""
        from cflib.crtp.crtpstack import CRTPPacket

        if cf not in self._echoes:
            echoes = self._echoes[cf] = queue.SimpleQueue()
            cf.add_port_callback(15, lambda packet: packet.data == _ECHO and echoes.put(None))
        cf.send_packet(CRTPPacket(0xF0, _ECHO))
        self._echoes[cf].get(timeout=300)


@contextmanager
def rehearsal(*faults, tracker=None, source=PAIR, controller="direct", **keywords):
    """A whole `LiveFlight`, with its agents."""
    lab = Lab(faults, tracker)
    flight = live.LiveFlight(source, controller, backend=lab.backend, clock=lab, physics="fast", **keywords)
    with lab.stand_ins:
        yield flight, lab.stand_ins


class Bench(Lab):
    """The station alone, with the test in the agents' place."""

    def __init__(self, *faults, source=ONE, tracker=None, **limits):
        super().__init__(faults, tracker)
        env = real_env(source)
        self.team, start, room = env.team, env.state.position, Room(env)
        self.station = Station(self.team, room, start, self.backend(env), live.Limits(**limits), self)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.land()
        self.crazyflies.close()
        self.stand_ins.close()

    def take_off(self):
        self.station.check()
        self.station.take_off()
        self.supervisor = self.station.supervisor
        while self.station.phase is Phase.TAKING_OFF:
            self.station.exchange()

    def fly(self, seconds, command=(0, 0, 0, 0)):
        """Or until the supervisor lands the team."""
        count = self.team.num_drones
        for _ in range(round(48 * seconds)):
            if self.station.phase is Phase.FLYING:
                self.station.exchange(Commands(np.broadcast_to(command, (count, 4)) * 1.0, np.full(count, self.now())))

    def land(self):
        self.station.land("the test is over")
        while self.station.phase is not Phase.DOWN:
            self.station.exchange()
        assert self.station.error is None

    def since_arming(self, text):
        """When the first event came that begins with `text`."""
        moment = next(event.time for event in self.supervisor.events if event.text.startswith(text))
        return moment - self.stand_ins.drones[0]._first_armed_at

    def assert_landed(self, reason, status=None):
        self.land()
        assert self.supervisor.reason == reason
        assert self.supervisor.status.tolist() == (status or ["landed"] * self.team.num_drones)
        self.sleep_until(self.now() + 1 / 48)
        assert self.stand_ins.grounded.all() and not self.stand_ins.crashes
