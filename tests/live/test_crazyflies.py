"""The real cflib against stand-in drones on 127.0.0.1. Time passes only when the flight's clock says so."""

import copy
import socket
import struct
import time
from contextlib import contextmanager

import numpy as np
import pytest
from support import scenario, wait_for

import flockopt
from flockopt import live
from flockopt.envs import FlockEnv
from flockopt.live import crazyflies, crtp, stand_in

pytest.importorskip("cflib")
PAIR = scenario([[0, 0, 0.4], [1, 0, 0.4]], [[0, 1, 0.4], [1, 1, 0.4]], duration=3.0)
FAULT_TIME = 3.0  # s after arming, when the agents fly


class Lab(live.LockstepClock):
    """A clock that steps the stand-ins: once the library has sent all, and until it has read what they report."""

    def __init__(self, faults, tracker):
        super().__init__(patience=300)
        self.faults, self.tracker = faults, tracker

    def backend(self, env):
        self.stand_ins = live.StandIns(copy.deepcopy(env), faults=self.faults, real_time=False)
        self.crazyflies = live.Crazyflies(env, self.stand_ins.uris, self.tracker and (lambda: self.tracker(self)), self)
        return self.crazyflies

    def sleep_until(self, moment):
        super().sleep_until(moment)
        for drone in self.crazyflies.drones:
            drone.outbox.join()
        self.stand_ins.step()
        for drone, firmware in zip(self.crazyflies.drones, self.stand_ins.drones, strict=True):
            while drone.reports[crazyflies._MOTION][0] < moment and firmware.is_heard:
                assert drone._cf.is_connected()
                time.sleep(0.0002)


@contextmanager
def rehearsal(*faults, tracker=None, source=PAIR, **keywords):
    lab = Lab([live.Fault(*fault) for fault in faults], tracker)
    flight = live.LiveFlight(source, "direct", backend=lab.backend, clock=lab, physics="fast", **keywords)
    with lab.stand_ins:
        yield flight, lab.stand_ins


def saved_report(flight, tmp_path):
    flight.rollout().save(tmp_path / "live.npz")
    return flockopt.Rollout.load(tmp_path / "live.npz").settings["live"]


def test_a_whole_flight_with_motion_capture(tmp_path):
    with rehearsal(tracker=lambda lab: lab.stand_ins.positions) as (flight, drones):
        flight.run()
        wait_for(lambda: not any(drone.armed for drone in drones.drones))
        assert drones.grounded.all() and not drones.crashes
        np.testing.assert_allclose([drone.external_position for drone in drones.drones], drones.positions, atol=0.02)
        assert {drone.parameters["stabilizer.controller"] for drone in drones.drones} == {crtp.PID}
    assert saved_report(flight, tmp_path)["drones"] == ["landed"] * 2 and flight.rollout().metrics["success"]
    assert np.abs(flight.rollout()["position"] - flight.simulate()["position"]).max() < 0.05


@pytest.mark.parametrize(
    ("fault", "ending", "status"),
    [
        (("battery", 1, FAULT_TIME), "drone 1 has a low battery", "landed"),
        (("tracking", 1, FAULT_TIME), "drone 1 lost tracking", "landed"),
        (("radio", 1, FAULT_TIME, FAULT_TIME + 1), "drone 1 lost its link", "landed"),
        (("telemetry", 1, FAULT_TIME), "drone 1 lost its link", "lost"),
    ],
)
def test_a_fault_ends_with_every_drone_landed(fault, ending, status, tmp_path):
    with rehearsal(fault, duration=20.0) as (flight, drones):
        flight.run()
        assert drones.grounded.all() and not drones.crashes
    report = saved_report(flight, tmp_path)
    assert (report["ending"], report["drones"]) == (ending, ["landed", status])


def test_a_drone_that_hears_nothing_more_falls_to_its_watchdog_and_the_other_lands(tmp_path):
    with rehearsal(("radio", 1, FAULT_TIME), duration=20.0) as (flight, drones):
        flight.run()
        assert drones.grounded.all() and [drone.locked for drone in drones.drones] == [False, True]
        assert all("drone 1 hit the floor" in crash for crash in drones.crashes) and drones.crashes
    assert saved_report(flight, tmp_path)["drones"] == ["landed", "lost"]


def test_a_tracker_that_loses_a_drone_lands_the_team():
    def tracker(lab):
        return lab.stand_ins.positions * [[np.nan if lab.now() > 1 + FAULT_TIME else 1], [1]]

    with rehearsal(tracker=tracker, duration=20.0) as (flight, drones):
        flight.run()
        assert drones.grounded.all() and not drones.crashes and flight.report()["ending"] == "drone 0 lost tracking"


def test_a_second_ctrl_c_stops_the_motors(tmp_path):
    with rehearsal() as (flight, drones):
        flight.run(lambda: flight.steps >= 10 and flight.interrupt())  # in every step from then on
        assert all(drone.locked for drone in drones.drones) and drones.positions[:, 2].min() > 0.3
    report = saved_report(flight, tmp_path)
    assert (report["ending"], report["drones"]) == ("Ctrl-C", ["stopped"] * 2)


def test_nothing_is_armed_by_the_checks_or_after_they_fail(monkeypatch):
    requests = []
    monkeypatch.setattr(stand_in.StandIn, "arm", lambda self, armed: requests.append(armed))
    with rehearsal() as (flight, _):
        flight.check()
    with rehearsal(("battery", 0, -1)) as (flight, drones):
        drones.drones[1].locked = True
        with pytest.raises(live.PreflightError, match=r"drone 0 has 3\.00 V.*drone 1 is locked"):
            flight.run()
    assert True not in requests and flight.report()["ending"] == "not armed"


def test_a_controller_that_does_not_read_back_as_pid_is_refused():
    class Stubborn(dict):
        def __setitem__(self, key, value):
            pass

    with rehearsal() as (flight, drones):
        drones.drones[1].parameters = Stubborn(drones.drones[1].parameters)
        with pytest.raises(flockopt.UnavailableError, match=r"stabilizer\.controller to 1, but reads back 2"):
            flight.run()


def reset_env(source=PAIR, **settings):
    env = FlockEnv(source, physics="fast", **settings)
    env.reset(seed=0)
    return env


@contextmanager
def bare_client():
    """One stand-in, and a function that sends it a packet and lets so many seconds pass."""
    with live.StandIns(reset_env(scenario([[0, 0, 1]])), real_time=False) as drones:
        address = ("127.0.0.1", int(drones.uris[0].rpartition(":")[2]))
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as client:

            def send(packet, seconds=0.0, repeat=True):
                for step in range(max(round(48 * seconds), 1)):
                    if repeat or not step:
                        client.sendto(packet, address)
                    drones.step()

            yield drones, send


ARM, SELECT_PID = b"\x91\x01\x01", b"\x22\x00\x00\x01"
CLIMB = b"\x70\x08" + struct.pack("<ffff", 0.5, 0, 0.5, 0)
LAND = b"\x80\x08" + struct.pack("<Bff?f", 0, 0, 0, True, 2)


def test_a_stand_in_has_the_firmwares_habits():
    with bare_client() as (drones, send):
        send(CLIMB, 1)
        assert drones.grounded[0], "it is not armed"
        send(ARM)
        send(CLIMB, 1)
        assert drones.positions[0, 2] > 0.3 and abs(drones.positions[0, 0]) < 0.01, "Mellinger ignores sideways speeds"
        send(SELECT_PID)
        send(CLIMB, 1)
        assert drones.positions[0, 0] > 0.3
        height = drones.positions[0, 2]
        send(LAND, 1.9, repeat=False)
        assert height < drones.positions[0, 2] < height + 0.45, "it does not land unannounced, and stops after 0.5 s"
        assert not drones.drones[0].locked
        send(b"", 1)
        assert drones.drones[0].locked and drones.grounded[0] and drones.crashes


def test_a_stand_in_survives_a_seeded_fuzz():
    rng = np.random.default_rng(0)
    with bare_client() as (drones, send):
        for _ in range(1500):
            header = rng.choice([0x20, 0x21, 0x22, 0x50, 0x51, 0x60, 0x70, 0x80, 0x90, 0x91, rng.integers(256)])
            send(bytes([header, rng.integers(13)]) + bytes(rng.integers(0, 9, rng.integers(18)).tolist()))
        assert np.isfinite(drones.positions).all() and drones._thread.is_alive()


def test_bad_uris_and_a_missing_geofence_are_refused_before_any_link_opens(monkeypatch):
    monkeypatch.setattr(crazyflies, "_import_cflib", lambda only_udp: None)
    radios = [f"radio://0/80/2M/E7E7E7E70{k}" for k in range(5)]
    for uris, message in [
        (radios[:1], "give 2 different URIs"),
        (radios[:2], "geofence"),
        (["a", "b"], "must be like"),
    ]:
        with pytest.raises(flockopt.InputError, match=message):
            live.Crazyflies(reset_env(), uris)
    with pytest.warns(UserWarning, match="radio 0 must pass 480 packets a second"):
        live.Crazyflies(reset_env("lab", geofence=[[-4, -4, 0], [4, 4, 2]]), radios, tracker=list)
