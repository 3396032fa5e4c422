"""A stand-in under bare packets, against what the firmware's own code was measured to do around a simulated body."""

import socket
import struct
from contextlib import contextmanager

import numpy as np
import pytest
from live_support import reset_env
from support import scenario

from flockopt import live
from flockopt.live import crtp
from flockopt.live.estimator import Estimator

ARM, SELECT_PID, END_OF_SETPOINTS, STOP = b"\x91\x01\x01", b"\x22\x00\x00\x01", b"\x71\x00\x00\x00\x00\x00", b"\x70\x00"
LAND = b"\x80\x08" + struct.pack("<Bff?f", 0, -0.1, 0, True, 4)


def velocity(x=0.0, z=0.0):
    return b"\x70\x08" + struct.pack("<ffff", x, 0, z, 0)


@contextmanager
def bare_client(*faults, **drones):
    """One stand-in, and a function that sends it a packet, lets so many seconds pass, and says how far it went."""
    env = reset_env(scenario([[0, 0, 1]], drones=drones))
    with live.StandIns(env, faults=map(live.Fault.parse, faults), real_time=False) as drones:
        address = ("127.0.0.1", int(drones.uris[0].rpartition(":")[2]))
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as client:

            def send(packet, seconds=0.0):
                before = drones.positions[0]
                for _ in range(max(round(48 * seconds), 1)):
                    client.sendto(packet, address)
                    drones.step()
                return drones.positions[0] - before

            yield drones, send


def cruise(drones, send, speed, drag):
    drones.drones[0].parameters |= {"kalman.dragB_x": drag, "kalman.dragB_y": drag}
    send(SELECT_PID, 0.5)
    send(velocity(z=0.5), 3)
    send(velocity(speed), 3)


def test_the_variance_of_position_grows_as_the_firmwares_does():
    estimator = Estimator(0.0)
    variances = []
    for step in range(810):
        estimator.predict(0.01, np.zeros(3), 0.0)
        if step < 600 and step * 0.3 % 1 < 0.3:
            estimator.correct(np.zeros(3))
        variances.append(estimator.variances[0])
    np.testing.assert_allclose(np.take(variances, [598, 649, 699, 809]), [2e-5, 2.4e-4, 1.2e-3, 0.01], rtol=0.25)


def test_it_creeps_on_after_a_stop_and_strays_blind_unless_its_estimator_is_told_of_drag():
    stops, strays = [], []
    for drag in (0.0, crtp.DRAG):
        with bare_client() as (drones, send):
            cruise(drones, send, 1.0, drag)
            stops.append(np.cumsum([send(velocity())[0] for _ in range(96)]).max())
        with bare_client("tracking:0:5.3") as (drones, send):
            cruise(drones, send, 1.0, drag)
            send(LAND)
            strays.append(abs(send(END_OF_SETPOINTS, 4.5)[0]))
    assert stops[0] == pytest.approx(0.45, abs=0.07) and stops[1] < 0.34
    assert 1 < strays[0] < 3.5 and strays[1] < 0.3


def test_with_a_dead_radio_it_coasts_until_the_watchdog_drops_it():
    with bare_client() as (drones, send):
        cruise(drones, send, 1.0, crtp.DRAG)
        coasted = send(b"", 1.95)
        assert coasted[0] == pytest.approx(1.8, abs=0.2) and abs(coasted[2]) < 0.1 and not drones.drones[0].locked
        send(b"", 1)
        assert drones.drones[0].locked and drones.grounded[0] and drones.crashes


def test_a_stand_in_has_the_firmwares_habits():
    with bare_client(airframe="cf21-brushless") as (drones, send):
        drone = drones.drones[0]
        send(velocity(0.5, 0.5), 0.5)
        assert drones.grounded[0], "a brushless drone does not arm itself"
        send(ARM)
        send(velocity(), 0.5)
        assert drone.idling > 0.4 and drone.variables()["pm.vbat"] < 3.5, "zero runs the motors, and the battery sags"
        moved = send(velocity(0.5, 0.5), 1)
        assert moved[2] > 0.2 and abs(moved[0]) < 0.01, "Mellinger ignores sideways speeds"
        assert send(LAND, 0.4)[2] > 0.1, "it does not land unannounced"
        send(END_OF_SETPOINTS, 4)
        assert drones.grounded[0] and not drones.crashes
        send(LAND)
        assert drone.is_powered, "a second landing starts the motors again"
        send(STOP)
        send(b"", 2.1)
        assert drone.locked, "a stop grows stale like any setpoint"


def test_a_stand_in_survives_a_seeded_fuzz():
    rng = np.random.default_rng(0)
    with bare_client() as (drones, send):
        for _ in range(600):
            header = rng.choice([0x20, 0x21, 0x22, 0x50, 0x51, 0x60, 0x61, 0x70, 0x80, 0x90, 0x91, rng.integers(256)])
            send(bytes([header, rng.integers(13)]) + bytes(rng.integers(0, 9, rng.integers(18)).tolist()))
        assert np.isfinite(drones.positions).all() and drones._thread.is_alive()
