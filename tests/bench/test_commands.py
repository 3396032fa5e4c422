import json
import re
import signal

import numpy as np
import pytest
from PIL import Image
from support import start_cli, wait_for

import flockopt
from flockopt.files import atomic

SHORT = ("--scenario", "forest", "--set", "duration=1.5")
STUMBLING = """
import pathlib, flockopt
class Law(flockopt.DroneController):
    fail = False
    def command(self, obs):
        print("chatter")
        if obs["time"] > 1:
            pathlib.Path("flying").touch()
            assert not self.fail
        return [0.1, 0, 0]
"""


def test_run_prints_one_json_value_and_writes_its_files(cli, tmp_path):
    done = cli(
        "run",
        *SHORT,
        "beta=50",
        "safety.margin=0.04",
        "--json",
        "--plot",
        "a/p.png",
        "--video",
        "v.gif",
        "--save",
        "r.npz",
        env={},
    )
    report = json.loads(done.stdout)
    with np.load(tmp_path / "r.npz", allow_pickle=False) as saved:
        assert saved["format"] == 3
        assert len(json.loads(str(saved["scenario"]))["obstacles"]) == 10
        assert saved["time"] == pytest.approx(np.arange(1, 73) / 48)
        assert {saved[key].shape for key in ("position", "velocity", "action", "target_position")} == {(72, 5, 3)}
        miss = saved["position"].mean(axis=1) - saved["target_position"].mean(axis=1)
        assert report["center_error"] == pytest.approx(np.sqrt(np.mean(np.sum(miss[24:] ** 2, axis=1))), rel=1e-3)
    assert {"success", "collisions", "min_clearance", "slot_error"} <= set(report)
    assert Image.open(tmp_path / "a/p.png").width > 1000
    assert Image.open(tmp_path / "v.gif").n_frames == 19
    cli("replay", "r.npz", "--plot", "again.png", "--video", "v.mp4")
    assert (tmp_path / "again.png").read_bytes() == (tmp_path / "a/p.png").read_bytes()
    assert (tmp_path / "v.mp4").read_bytes()[4:8] == b"ftyp"
    cli("export", "r.npz")
    assert (tmp_path / "r.csv").exists()
    assert len(list((tmp_path / "r-crazyswarm").iterdir())) == 5


def test_warnings_are_plain_lines_and_an_unreachable_place_is_said(cli, tmp_path):
    (tmp_path / "s.toml").write_text(
        'task = "navigate"\nduration = 8\n[drones]\nstart = [[0, 0, 1]]\nplanar = true\n'
        '[[targets]]\nwaypoints = [[0, 2, 0, 1.5]]\n[[obstacles]]\nshape = "cylinder"\ncenter = [2, 0]\nradius = 0.5\n'
    )
    done = cli("run", "--scenario", "s.toml", "--physics", "fast")
    (warning,) = (line for line in done.stderr.splitlines() if "planar" in line)
    assert warning.startswith("warning: targets[0]")
    assert ".py" not in done.stderr
    assert re.search(r"no \(unreachable\).*unreachable places +1:", done.stdout, re.DOTALL)
    bare = json.loads(cli("run", "--scenario", "s.toml", "--physics", "fast", "--no-planner", "--json").stdout)
    assert (bare["planner"], bare["unreachable"], bare["failure"]) == (False, 0, "stuck")


def test_a_failed_flight_is_still_a_finished_run(cli):
    assert "hit" in cli("run", "--scenario", "swap", "--controller", "direct", "--no-safety").stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "--scenario", "absent.toml"], "cannot read absent.toml"),
        (["run", "--set", "los=0.3"], "Did you mean 'loss'"),
        (["run", "--set", "loss"], "KEY=VALUE"),
        (["run", "--seed", "-1"], "seed"),
        (["run", "--gui"], "display"),
        (["run", "--plot", "p.doc"], "plot type"),
        (["run", "--set", "duration=86400", "--save", "file/r.npz"], "cannot write"),
        (
            ["run", "--scenario", "crowd", "--set", "num_drones=900", "duration=86400", "--save", "r.npz"],
            "over the limit",
        ),
        (["replay", "file"], "not a flockopt rollout"),
        (["reproduce", "nobody"], "sun-1"),
        (["train", "--algo", "dqn", "--out", "out"], "ppo, sac"),
        (["bench", "--out", "out", "--scenarios", "swap", "--controllers", "barrier"], "cannot fly"),
    ],
)
def test_bad_input_exits_with_two_and_a_short_message(cli, tmp_path, arguments, message):
    (tmp_path / "file").write_text("text")
    done = cli(*arguments, status=2)
    assert message in done.stderr
    assert not done.stdout


def test_ctrl_c_keeps_what_was_flown(tmp_path):
    (tmp_path / "law.py").write_text(STUMBLING)
    process = start_cli(
        "run", "--controller", "law.py:Law", "--set", "duration=3600", "--save", "r.npz", "--json", cwd=tmp_path
    )
    wait_for((tmp_path / "flying").exists)
    process.send_signal(signal.SIGINT)
    stdout, _ = process.communicate(timeout=60)
    assert process.returncode == 130
    assert json.loads(stdout)["interrupted"]
    assert 48 < len(flockopt.Rollout.load(tmp_path / "r.npz")) < 3600 * 48


def test_a_controller_that_raises_keeps_what_was_flown(cli, tmp_path):
    (tmp_path / "law.py").write_text(STUMBLING)
    with pytest.raises(AssertionError) as raised:
        cli("run", "--controller", "law.py:Law", "--set", "fail=true", "--save", "r.npz")
    assert raised.traceback[-1].name == "command"
    assert len(flockopt.Rollout.load(tmp_path / "r.npz")) == 49


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "kept.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("kept.txt", "old")]


def test_reproduce_prints_the_contract_and_draws(cli, tmp_path, no_layout):
    (entry,) = json.loads(cli("reproduce", "liu-2", "--json").stdout)
    assert entry["passed"]
    assert entry["error"] < entry["tolerance"]
    assert np.shape(entry["final"]) == (8, 5)
    assert (tmp_path / "out/reproduce/liu-2.png").exists()


def test_speed_reports_every_engine_and_controller(cli, monkeypatch):
    monkeypatch.setattr("flockopt.bench.speed.benchmark._WORLDS", 32)
    report = json.loads(cli("speed", "--seconds", 0, "--json").stdout)
    assert {("pybullet", 100, 1), ("fast", 5, 32)} <= {
        (row["engine"], row["drones"], row["worlds"]) for row in report["throughput"]
    }
    assert [row["controller"] for row in report["controllers"]] == flockopt.list_controllers()
    assert ("crazyflow" in report["absent"]) != ("fast over crazyflow" in report["ratios"])
