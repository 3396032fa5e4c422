"""Live flight against real terminals and battery logs, and each fault in three scenarios. Run by `make acceptance`."""

import fcntl
import os
import pty
import select
import shlex
import signal
import subprocess
import sys
import termios
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from live_support import rehearsal, reset_env
from support import ROOT, scenario, wait_for

import flockopt
from flockopt import live
from flockopt.live.backend import Telemetry
from flockopt.live.monitors import BatteryMonitor

pytest.importorskip("cflib")
LONG = """task = "navigate"
duration = 600
[drones]
start = [[0.0, 0.0, 0.5]]
[[targets]]
waypoints = [[0, 0.5, 0.0, 0.5]]
"""


@contextmanager
def flying_in_a_terminal(folder):
    """The command, typed into an interactive shell, with its drone in the air. The stand-in is this process's."""
    (folder / "long.toml").write_text(LONG)
    with live.StandIns(reset_env(flockopt.load_scenario(folder / "long.toml"))) as drones:
        terminal, theirs = pty.openpty()
        shell = subprocess.Popen(
            ["bash", "--norc", "-i"],
            cwd=folder,
            env=os.environ | {"HISTFILE": os.devnull},
            stdin=theirs,
            stdout=theirs,
            stderr=theirs,
            start_new_session=True,
            preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0),
        )
        os.close(theirs)
        options = f"--scenario long.toml --controller direct --uris {drones.uris[0]} --arm --save flight.npz"
        command = f"{shlex.quote(sys.executable)} -P -m flockopt.scripts.main live {options} --limit link_silence=2\n"
        started = []
        with os.fdopen(terminal, "r+b", buffering=0) as keyboard:
            try:
                keyboard.write(command.encode())
                seen = b""
                while b"handed over" not in seen:
                    assert (
                        b"error" not in seen and b"landing" not in seen and select.select([terminal], [], [], 600)[0]
                    ), seen
                    seen += keyboard.read(4096)
                started = psutil.Process(shell.pid).children(recursive=True)
                wait_for((folder / "flight.npz").exists)
                yield keyboard, started[0], drones
            finally:
                for process in [*started, shell]:
                    with suppress(psutil.NoSuchProcess):
                        process.kill()
                shell.wait()


def ending(folder, drones):
    def is_whole():
        with (folder / "flight.npz").open("rb") as file:
            return file.read(2) == b"PK"

    wait_for(is_whole)
    report = flockopt.Rollout.load(folder / "flight.npz").settings["live"]
    wait_for(lambda: drones.grounded.all())
    return report["ending"], report["drones"], bool(drones.crashes)


@pytest.mark.parametrize("trial", range(20))
def test_closing_the_terminal_lands(trial, tmp_path):
    with flying_in_a_terminal(tmp_path) as (keyboard, _, drones):
        keyboard.close()
        assert ending(tmp_path, drones) == ("the signal SIGHUP", ["landed"], False)


@pytest.mark.parametrize(
    ("keys", "reason"), [(b"\x1a", "the signal SIGTSTP"), (b"\x1c", "the signal SIGQUIT"), (b"\x03", "Ctrl-C")]
)
def test_a_key_that_would_pause_or_end_the_command_lands(keys, reason, tmp_path):
    with flying_in_a_terminal(tmp_path) as (keyboard, command, drones):
        keyboard.write(keys)
        assert ending(tmp_path, drones) == (reason, ["landed"], False)
        wait_for(lambda: not command.is_running())


def test_a_second_ctrl_c_stops_the_motors(tmp_path):
    with flying_in_a_terminal(tmp_path) as (keyboard, _, drones):
        while not drones.drones[0].locked:
            keyboard.write(b"\x03")
            select.select([], [], [], 0.3)
        assert ending(tmp_path, drones) == ("Ctrl-C", ["stopped"], True)


def test_a_paused_terminal_stops_nothing_and_a_killed_command_leaves_its_flight(tmp_path):
    with flying_in_a_terminal(tmp_path) as (keyboard, command, drones):
        keyboard.write(b"\x13")
        wait_for(lambda: drones.positions[0, 0] > 0.45)
        command.send_signal(signal.SIGKILL)
        wait_for(lambda: drones.drones[0].locked)
    assert flockopt.Rollout.load(tmp_path / "flight.npz")["position"][-1, 0, 0] > 0.02


def test_no_battery_of_the_real_logs_ends_its_flight():
    logs = sorted(Path(os.environ.get("FLOCKOPT_FLIGHTS", ROOT.parent / "shared/flights")).glob("*.csv"))
    if not logs:
        pytest.skip("no logs")
    for path in logs:
        log = np.genfromtxt(path, delimiter=",", names=True)
        monitor = BatteryMonitor(live.Limits(), log["vbat"][:1], 0.0)
        for row in log:
            telemetry = Telemetry(None, None, None, row["vbat"][None])
            assert not monitor.is_low(row["t"], 0.01, telemetry, row["thrust"][None] > 0), (path.name, row["t"])


@pytest.mark.parametrize("drag", [0.39, 0.0])
def test_the_filter_alone_stops_a_stand_in_short_of_a_pillar(drag):
    """With no drag, as if the estimator had lost the parameters that are read back before arming, it stops late."""
    source = scenario(
        [[0, 0, 0.5]], [[5, 0, 0.5]], obstacles=[{"shape": "cylinder", "center": [3, 0], "radius": 0.3}], duration=7.0
    )
    with rehearsal(source=source, planner=False) as (flight, drones):
        flight.run(lambda: drones.drones[0].parameters.update({"kalman.dragB_x": drag, "kalman.dragB_y": drag}))
        gap = np.linalg.norm(np.array(flight._clock.path)[:, 0, :2] - [3, 0], axis=1).min() - 0.3 - flight.team.radius
    print(f"drag {drag}: top speed {flight.rollout()['velocity'].max():.2f} m/s, least gap {1000 * gap:.0f} mm")
    assert gap > 0.02 and not flight.report()["crashes"]


@pytest.mark.parametrize("name", ["lab", "swap", "forest"])
@pytest.mark.parametrize("fault", ["battery:1:6", "tracking:1:8", "radio:1:8:8.5", "late:1:8", "turned:1:90"])
def test_each_fault_ends_with_a_team_on_the_floor(name, fault):
    with rehearsal(fault, source=name, controller=None, seed=5000) as (flight, drones):
        flight.run()
    report = flight.report()
    print(name, fault, report["ending"], report["landing"], report["crashes"], drones.crashes)
    assert report["ending"].startswith("drone 1") and drones.grounded.all() and not drones.crashes
