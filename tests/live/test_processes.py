"""Live flights in the simulator, with real processes and sockets, on a clock that waits for them."""

import json
import os
import signal
import time

import numpy as np
import psutil
import pytest
from support import scenario, start_cli

import flockopt
from flockopt import live
from flockopt.live import udp

PAIR = scenario([[0, 0, 0.4], [1, 0, 0.4]], [[0, 2, 0.4], [1, 2, 0.4]], duration=4.0)


def flight_of(source=PAIR, controller="direct", patience=300, **keywords):
    return live.LiveFlight(source, controller, clock=live.LockstepClock(patience), physics="fast", **keywords)


def assert_landed_and_saved(flight, tmp_path, ending):
    flight.rollout().save(tmp_path / "live.npz")
    report = flockopt.Rollout.load(tmp_path / "live.npz").settings["live"]
    assert ending in report["ending"] and set(report["drones"]) == {"landed"}
    drones = flight.backend.drones.flight
    assert drones.bodies.position[:, 2].max() < flight.team.radius + 0.01 and not drones.crashes
    assert not any(psutil.pid_exists(pid) for pid in flight.agent_pids)
    return report


def test_five_processes_fly_lab_as_its_simulation_does(tmp_path):
    flight = flight_of("lab", None, duration=2.0)
    flight.run()
    report = assert_landed_and_saved(flight, tmp_path, "the flight is over")
    rollout, simulated = flight.rollout(), flight.simulate()
    assert len(set(flight.agent_pids) - {os.getpid()}) == 5 and rollout.scenario.drones.radius == 0.0691
    np.testing.assert_allclose(rollout["position"], simulated["position"], atol=1e-5)
    assert rollout.metrics["bytes_per_second"] == pytest.approx(simulated.metrics["bytes_per_second"])
    packets = report["packets"]
    assert packets["sent"] == 5 * 96 and packets["accepted"] >= 2 * 5 * 95  # two neighbours each, in a ring
    assert packets["unlinked"] == packets["damaged"] == report["missed_commands"] == 0


def test_a_killed_agent_is_restarted_and_the_flight_succeeds(tmp_path):
    flight = flight_of()

    def kill():
        if flight.steps == 30:
            os.kill(flight.agent_pids[1], signal.SIGKILL)

    flight.run(kill)
    report = assert_landed_and_saved(flight, tmp_path, "the flight is over")
    assert report["restarts"] == 1 and flight.rollout().metrics["success"]


class Hanging(flockopt.DroneController):
    def command(self, obs):
        if self.index == 0 and obs["time"] > 1:
            time.sleep(3600)
        return np.array([0, 0.5, 0])


def test_a_hung_controller_is_held_restarted_and_in_the_end_landed(tmp_path):
    flight = flight_of(controller=Hanging, duration=60.0)

    def stop_waiting():  # for an answer that will not come
        if flight.steps == 49:
            flight._clock.patience = 0.02

    flight.run(stop_waiting)
    report = assert_landed_and_saved(flight, tmp_path, "drone 0")
    assert "drone 0 holds its position: its command is stale" in [event["text"] for event in report["events"]]
    assert report["restarts"] == 2 and flight.rollout()["position"][:, 0, 1].max() < 0.7


class Raising(flockopt.DroneController):
    def command(self, obs):
        return np.array([0, 0.5, 1 / int(self.index == 0 or obs["time"] < 0.5)])


def test_a_registered_controller_that_keeps_raising_lands_the_team(tmp_path, monkeypatch):
    monkeypatch.setitem(flockopt.controllers.assembly.registry._REGISTRY, "raising", Raising)
    flight = flight_of(controller="raising")
    flight.run()
    assert_landed_and_saved(flight, tmp_path, "drone 1's agent has failed 3 times: ZeroDivisionError")


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_an_exception_in_the_station_lands_the_team_first(error, tmp_path):
    flight = flight_of()

    def fail():
        if flight.steps == 20:
            raise error("broken")

    with pytest.raises(error):
        flight.run(fail)
    assert_landed_and_saved(flight, tmp_path, "Ctrl-C" if error is KeyboardInterrupt else "an error: broken")


def test_a_contact_ends_the_flight_and_the_scenarios_loss_is_imposed():
    flight = flight_of(safety=False, loss=0.5, obstacles=[{"shape": "cylinder", "center": [0, 1], "radius": 0.2}])
    flight.run()
    report = flight.report()
    assert "drone 0 hit obstacle 0" in report["ending"] and flight.rollout().metrics["failure"] == "contact"
    assert 0.3 < report["packets"]["accepted"] / report["packets"]["sent"] < 0.7


def test_ctrl_c_lands_and_saves(tmp_path):
    (tmp_path / "slow.py").write_text(
        "import pathlib, flockopt\n"
        "class Marking(flockopt.DroneController):\n"
        "    def command(self, obs):\n"
        "        if obs['time'] > 0.5: pathlib.Path('flying').touch()\n"
        "        return [0.0, 0.0, 0.0]\n"
    )
    arguments = "--scenario open --controller slow.py:Marking --set num_drones=2 duration=600 --physics fast --json"
    process = start_cli("live", *arguments.split(), "--lockstep", "--save", "live.npz", cwd=tmp_path)
    try:
        while not (tmp_path / "flying").exists():
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.05)
        for member in [process.pid, *(child.pid for child in psutil.Process(process.pid).children(recursive=True))]:
            os.kill(member, signal.SIGINT)  # as a terminal does
        out, err = process.communicate(timeout=300)
    finally:
        process.kill()
    report = json.loads(out)["live"]
    assert process.returncode == 130 and "Traceback" not in err
    assert (report["ending"], report["drones"], report["restarts"]) == ("Ctrl-C", ["landed"] * 2, 0)
    assert flockopt.Rollout.load(tmp_path / "live.npz").metrics["failure"] == "interrupted"


def test_a_link_takes_packets_only_from_the_listed_addresses():
    sockets = [udp.bind((udp.LOOPBACK, 0)) for _ in range(3)]
    listed = ["{}:{}".format(*own.getsockname()) for own in sockets[:2]]
    first, second = (live.UdpLink(listed, index, sockets[index]) for index in range(2))
    sockets[2].sendto(b"stranger", sockets[0].getsockname())
    second.send(b"")
    second.send(b"peer")
    arrived = []
    while not arrived:
        arrived = first.receive()
    assert arrived == [b"peer"] and first.refused == 1
    with pytest.raises(flockopt.UnavailableError, match="cannot listen on"):
        live.UdpLink(listed, 0)
    for own in sockets:
        own.close()


@pytest.mark.parametrize("text", ["0.0.0.0:5000", "224.0.0.1:5000", "255.255.255.255:5000", "host:1", "127.0.0.1:0"])
def test_only_one_machines_address_is_taken(text):
    with pytest.raises(flockopt.InputError):
        udp.parse_address(text)


def test_bad_flights_are_refused_before_any_process_starts():
    for keywords, message in [
        ({"addresses": ["127.0.0.1:5000"]}, "give 2 different addresses"),
        ({"source": "crowd", "num_drones": 100}, "at most 64"),
        ({"no_such_gain": 1}, "unknown setting or gain"),
    ]:
        with pytest.raises(flockopt.InputError, match=message):
            flight_of(**keywords)
    central = flight_of(controller="central")
    with pytest.raises(flockopt.PairingError, match="cannot run as an agent"):
        central.run()
    assert not central.agent_pids
    with pytest.warns(UserWarning, match="rounds is ignored"):
        flight_of(rounds=5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--arm", "--arm does not go with --backend sim"),
        ("--backend cflib", "either --uris"),
        ("--stand-ins --lockstep", "--lockstep does not go"),
        ("--backend ros", "unknown back end"),
        ("--limit low_batery=3", "Did you mean 'low_battery'"),
        ("--set seed=3", "seed is no setting"),
        ("--stand-ins --fault battery", "KIND:DRONE:START"),
        ("--stand-ins --fault battery:7:1", "the drones are 0 to 4"),
        ("--stand-ins --tracker nowhere.py:f", "cannot load the tracker"),
        ("--save a.npz --simulation a.npz", "a file of their own"),
    ],
)
def test_the_command_refuses_options_that_do_not_fit(arguments, message, tmp_path, monkeypatch):
    from typer.testing import CliRunner

    from flockopt.scripts.main import app

    monkeypatch.chdir(tmp_path)
    error = CliRunner().invoke(app, ["live", *arguments.split()]).exception
    assert isinstance(error, flockopt.InputError) and message in str(error)
