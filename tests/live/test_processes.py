"""Live flights in the simulator, with real processes and sockets, on a clock that waits for them."""

import errno
import itertools
import json
import os
import signal
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import replace

import numpy as np
import psutil
import pytest
from support import scenario, start_cli, wait_for

import flockopt
from flockopt import live
from flockopt.bench.flights import journal
from flockopt.live import recorder, routes, signals, udp
from flockopt.live.supervisor import Phase, Supervisor

PAIR = scenario([[0, 0, 0.4], [1, 0, 0.4]], [[0, 2, 0.4], [1, 2, 0.4]], duration=4.0)


def flight_of(source=PAIR, controller="direct", patience=300, **keywords):
    return live.LiveFlight(source, controller, clock=live.LockstepClock(patience), physics="fast", **keywords)


def assert_landed_and_saved(flight, tmp_path, ending):
    flight.rollout().save(tmp_path / "live.npz")
    report = flockopt.Rollout.load(tmp_path / "live.npz").settings["live"]
    assert ending in report["ending"] and set(report["drones"]) == {"landed"} and not report["crashes"]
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


def test_a_hook_that_hangs_is_flown_without_and_the_file_is_written_meanwhile(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "PERIOD", 0.01)
    path = tmp_path / "flight.npz"
    flight = flight_of(limits=live.Limits(longest_hold=1))
    seen = []

    def is_written():
        with suppress(flockopt.InputError):  # until its first part is whole
            seen[:] = [flockopt.Rollout.load(path)]
        return seen and seen[0].settings["live"]["drones"] == ["landed"] * 2

    def hang():
        if flight.steps == 40 and not seen:
            vars(flight._clock).update(waits_for_restarts=False, patience=0.0)  # time runs on without this thread
            flight._station._posts.put(None)
            wait_for(lambda: flight._station.phase is Phase.DOWN and is_written())

    flight.run(hang, save=path)
    report = assert_landed_and_saved(flight, tmp_path, "drone 0 has had no command for 1 s")
    assert "drone 1 holds its position: its command is stale" in [event["text"] for event in report["events"]]
    whole = flockopt.Rollout.load(path)
    assert len(whole) == 40 and whole.arrays.keys() == seen[0].arrays.keys() and not journal.is_journal(path)
    for name, array in whole.arrays.items():
        np.testing.assert_array_equal(seen[0][name], array)


def test_a_journal_that_is_cut_off_anywhere_keeps_its_whole_parts(tmp_path):
    path = tmp_path / "cut.npz"
    rollout = flockopt.fly(PAIR, "direct", physics="fast", duration=1.0)
    writer, sizes = journal.Journal(path), []
    for steps, marks in ((10, 1), (30, 2), (48, 2)):
        arrays = {name: array[:steps] for name, array in rollout.arrays.items() if name not in ("route", "route_step")}
        writer.write(replace(rollout, arrays=arrays | {"marks": np.ones((steps, marks, 8))})._entries())
        sizes.append(path.stat().st_size)
    content = path.read_bytes()
    for size, steps in ((sizes[2], 48), (sizes[2] - 1, 30), (sizes[1] + 3, 30), (sizes[1] - 500, 10)):
        path.write_bytes(content[:size])
        loaded = flockopt.Rollout.load(path)
        np.testing.assert_array_equal(loaded["position"], rollout["position"][:steps])
        assert loaded["marks"].sum() == 8 * (2 * steps - 10)
    path.write_bytes(content[:100])
    with pytest.raises(flockopt.InputError, match="is not a flockopt rollout"):
        flockopt.Rollout.load(path)


class Unscorable(flockopt.Task):
    def metrics(self, state):
        assert threading.current_thread().name != "supervisor"
        return {}

    def final_metrics(self, state):
        return {"score": 1 / 0}


def test_a_failed_write_lands_the_team_and_neither_it_nor_a_failing_metric_loses_the_flight(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "PERIOD", 0.01)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    path = tmp_path / "flight.npz"
    flight = flight_of(task=Unscorable)

    def full_disk(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def spoil():
        if flight.steps == 20:
            monkeypatch.setattr(os, "fsync", full_disk)
            monkeypatch.setattr(
                flockopt.Rollout,
                "save",
                lambda self, to, save=flockopt.Rollout.save: save(self, tmp_path if to == path else to),
            )
            wait_for(lambda: flight._station._reason)

    with pytest.warns(UserWarning, match="The flight is in .* instead"), pytest.warns(UserWarning, match="own metrics"):
        flight.run(spoil, save=path)
    saved = flockopt.Rollout.load(flight.saved)
    assert len(saved) == 21 and saved.settings["live"]["drones"] == ["landed"] * 2
    assert saved.settings["live"]["ending"] == f"cannot write {path}: No space left on device"


def test_the_drones_land_by_themselves_if_the_supervisor_fails(monkeypatch):
    flight = flight_of()
    with pytest.raises(ZeroDivisionError):
        flight.run(lambda: flight.steps == 20 and monkeypatch.setattr(Supervisor, "update", lambda *_: 1 / 0))
    drones = flight.backend.drones.flight
    assert drones.bodies.position[:, 2].max() < flight.team.radius + 0.01 and not drones.crashes


def test_every_signal_but_ctrl_c_only_lands_however_often_it_comes():
    flight, passed_on = flight_of(), []
    sent = [signal.SIGHUP, signal.SIGHUP, signal.SIGTERM, signal.SIGINT, signal.SIGTSTP, signal.SIGQUIT, signal.SIGUSR1]
    flight._station.signals = signals.Signals(flight._clock.now)
    steps = itertools.count()

    def send():
        if flight.steps >= 10 and next(steps) % 13 == 0 and sent:
            signal.raise_signal(sent.pop(0))

    with signals.handled(passed_on.append):
        flight.run(send)
    report = flight.report()
    assert (report["ending"], report["drones"]) == ("the signal SIGHUP", ["landed"] * 2)
    assert passed_on == [signal.SIGHUP] and not sent


@pytest.mark.parametrize(("times", "presses"), [([0, 0.001, 0.03], 1), ([0, 0.3], 2), ([0, 0.15, 0.3], 2)])
def test_only_a_separate_ctrl_c_counts_as_a_second(times, presses):
    heard = signals.Signals(iter(times).__next__)
    for _ in times:
        heard.note(signal.SIGINT)
    assert (heard.presses, heard.reason) == (presses, "Ctrl-C")


def test_a_crash_in_the_landing_fails_a_flight_that_had_succeeded(monkeypatch):
    shelf = {"shape": "box", "center": [0, 0, 0.15], "size": [12, 12, 0.04]}
    monkeypatch.setattr(routes, "landing_problems", lambda *_: [])  # as if it had not been known to end there
    flight = flight_of(scenario([[0, 0, 0.4]], obstacles=[shelf], duration=0.5))
    flight.run()
    report, metrics = flight.report(), flight.rollout().metrics
    assert "drone 0 has no clear way down, and takes the widest" in [event["text"] for event in report["events"]]
    assert report["crashes"][0].startswith("drone 0 hit obstacle 0") and report["landing"]["min_clearance"] < 0.001
    assert (
        metrics["arrived"] == 1 and not metrics["success"] and metrics["collisions"] and metrics["failure"] == "contact"
    )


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
        ({"action": "rotors"}, "cannot take the action 'rotors'"),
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
