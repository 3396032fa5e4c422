"""Every episode of a benchmark comes from the code that its label names."""

import functools
import html
import inspect
import json
import os
import re
import shlex
import subprocess
import sys
import threading

import numpy as np
import pytest
from support import measure

import flockopt
from flockopt import bench
from flockopt.bench.comparison.own_modules import snapshot
from flockopt.bench.comparison.plan import make_plan
from flockopt.bench.comparison.serialization import serialize_object

ONE = {"seeds": 1, "physics": "fast", "safety": [False], "workers": 1, "settings": {"duration": 0.5}}
IN_A_FILE = """
import flockopt
GAIN = 1.0
class Mine(flockopt.DroneController):
    def command(self, obs):
        from my_lab.gains import SCALE
        return GAIN * SCALE * (obs["target_center"] - obs["position"])
"""
SCRIPT = """
import functools, json, sys, warnings, flockopt
from flockopt import bench
from flockopt.bench.comparison import charts
charts.scenario_charts = lambda *_: []
print("top of script")
NAMES = {"a", "b", "c", "d"}
@functools.cache
def gain():
    return len(NAMES) * float(sys.argv[1] if sys.argv[1:] else 0.25)
class Mine(flockopt.DroneController):
    def command(self, obs):
        return gain() * (obs["target_center"] - obs["position"])
flockopt.register_controller("registered", Mine)
options = {"seeds": 1, "physics": "fast", "safety": [False], "workers": 1, "settings": {"duration": 0.5}}
results = bench.benchmark(["open"], [Mine, "registered", "script.py:Mine"], "out", **options)
print(json.dumps([results.reused, [row["slot_error"] for row in results.episodes]]))
"""


class Toward(flockopt.DroneController):
    gain = 1.0

    def command(self, obs):
        return self.gain * (obs["target_center"] - obs["position"])


@pytest.fixture(scope="module")
def expected():
    return measure("open", Toward, 1000, safety=False, duration=0.5)["slot_error"]


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """A package that only this process can import."""
    (tmp_path / "my_lab").mkdir()
    (tmp_path / "my_lab/__init__.py").write_text("from . import units")
    (tmp_path / "my_lab/units.py").write_text("import json, numpy")
    (tmp_path / "my_lab/gains.py").write_text("SCALE = 1.0")
    monkeypatch.syspath_prepend(tmp_path)
    return tmp_path / "my_lab"


def test_edits_during_a_benchmark_reach_no_episode(lab, tmp_path, expected, no_report):
    (file := tmp_path / "mine.py").write_text(IN_A_FILE)
    (policy := tmp_path / "policy.npz").write_bytes((flockopt.assets.ROOT / "policies/ppo-track.npz").read_bytes())
    arguments = (["open"], ["direct", f"{file}:Mine", policy], tmp_path / "out")

    def edit(_):
        file.write_text(IN_A_FILE.replace("1.0", "0.1"))
        (lab / "gains.py").write_text("SCALE = 0.1")
        policy.write_bytes(b"half written")

    original = policy.read_bytes()
    rows = bench.benchmark(*arguments, **ONE, sweep={"tolerance": [0.1, 0.2]}, progress=edit).episodes
    learned = measure("open", "ppo", 1000, safety=False, duration=0.5)["slot_error"]
    assert [row["slot_error"] for row in rows if row["controller"] != "direct"] == [expected, learned] * 2
    file.write_text(IN_A_FILE)
    policy.write_bytes(original)
    with pytest.raises(flockopt.InputError, match=r"the code or data of \S*mine.py:Mine has changed"):
        bench.benchmark(*arguments, **ONE, sweep={"tolerance": [0.1, 0.2]})  # the module that it imports still differs
    file.unlink()
    assert bench.Results.load(tmp_path / "out").episodes == rows


def test_only_the_users_modules_are_in_a_snapshot(lab):
    assert set(snapshot(["my_lab.gains.SCALE", "numpy", "os", "flockopt.bench", "absent"])) == {
        "my_lab",
        "my_lab.gains",
        "my_lab.units",
    }


def test_a_script_runs_once_and_its_second_run_says_that_nothing_flew(tmp_path, expected):
    def run(hash_seed):
        environment = os.environ | {"PYTHONHASHSEED": hash_seed}
        done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, env=environment)
        assert done.returncode == 0, done.stderr
        assert (done.stdout + done.stderr).count(b"top of script") == 1
        return json.loads(done.stdout.splitlines()[-1]), done.stderr.decode()

    (tmp_path / "script.py").write_text(SCRIPT)
    assert run("1") == ([0, [expected] * 3], "")
    assert "flockopt.fly(&#39;open&#39;, Mine, seed=1000" in (tmp_path / "out/report.html").read_text()
    (tmp_path / "script.py").write_text("# a new comment moves every line\n" + SCRIPT)
    outcome, said = run("2")
    assert outcome == [3, [expected] * 3]
    assert "nothing is flown: all 3 episodes" in said


def test_a_class_flies_as_it_is_in_memory_and_namesakes_stay_apart(tmp_path, monkeypatch, expected, no_report):
    namesake = type("Toward", (Toward,), {"gain": 1.0})
    monkeypatch.setattr(Toward, "gain", 0.0)
    rows = bench.benchmark(["open"], [Toward, namesake, Toward], tmp_path, **ONE).episodes
    assert [(row["controller"], row["control_effort"] > 0) for row in rows] == [("Toward", False), ("Toward (2)", True)]
    assert rows[1]["slot_error"] == expected


def test_a_mixed_team_is_benchmarked(tmp_path, no_workers, no_charts):
    (row,) = bench.benchmark(["swap"], [[Toward, "direct"]], tmp_path, **ONE).episodes
    listed = re.search(r"--controller (\S+)", (tmp_path / "report.html").read_text())[1]
    assert row["slot_error"] == measure("swap", listed, 1000, safety=False, duration=0.5)["slot_error"]


def test_a_digest_follows_code_and_data_and_nothing_else():
    import torch

    def digest(weights, source="lambda x: helper(x) + 1", helper="lambda x: weights"):
        names = {"weights": weights, "__name__": "__main__"}
        names["helper"] = functools.cache(eval(helper, names))
        return serialize_object(type("Mine", (Toward,), {"act": staticmethod(eval(source, names))})).digest

    assert digest(torch.ones(3)) == digest(torch.ones(3)) != digest(torch.zeros(3))
    assert digest(np.ones(3)) == digest(np.ones(3)) != digest(np.array([1, 1, 1 + 1e-12]))
    assert digest(1) == digest(1, "\n\nlambda x: helper(x) + 1") != digest(1, "lambda x: helper(x) + 2")
    assert digest(1) != digest(1, helper="lambda x: -weights")


def test_what_cannot_be_sent_is_refused_before_anything_flies():
    locked = type("Locked", (Toward,), {"_lock": threading.Lock()})
    with pytest.raises(flockopt.InputError, match=r"Locked cannot be sent to worker processes.*lock"):
        make_plan(["open"], [locked], range(1), "fast", [False], None, {}, {})
    with pytest.raises(flockopt.InputError, match=r"controllers takes a list of values: write \['admm'\]"):
        make_plan(["open"], "admm", range(1), "fast", [False], None, {}, {})


def test_episodes_that_raised_are_announced_and_flown_again(tmp_path, flown):
    def controller(gain):
        class Mine(flockopt.DroneController):
            def command(self, obs):
                return gain * float((tmp_path / "weights.txt").read_text()) * obs["position"]

        return Mine

    def run(gain):
        with pytest.warns(UserWarning) as caught:
            results = bench.benchmark(["open"], {"baseline": "direct", "mine": controller(gain)}, tmp_path, **ONE)
        return results, " ".join(str(warning.message) for warning in caught)

    first, said = run(1.0)
    assert "1 of 2 episodes raised an error" in said and "FileNotFoundError" in said
    assert [row["controller"] for row in first.errors] == ["mine"]
    (tmp_path / "weights.txt").write_text("0")
    second, said = run(2.0)  # its code may change, since no result rests on it
    assert "1 of 2 episodes are reused, and 1 that raised an error are flown again" in said
    assert (second.reused, second.errors, second.episodes[0]) == (1, [], first.episodes[0])
    assert bench.Results.load(tmp_path).episodes == second.episodes


@pytest.mark.parametrize("fault", ["version", "import"])
def test_a_worker_that_cannot_set_up_stops_the_benchmark_and_stores_nothing(fault, tmp_path, monkeypatch):
    guard = 'import os\nif "FLOCKOPT_WORKER" in os.environ:\n    import only_on_the_client\n'
    (tmp_path / "mine.py").write_text(guard * (fault == "import") + IN_A_FILE)
    if fault == "version":
        monkeypatch.setattr(flockopt, "__version__", "0.0.1")
    cause = {"version": "started with 0.0.1", "import": "only_on_the_client"}[fault]
    with pytest.raises(flockopt.UnavailableError, match=f"cannot set up.*{cause}"):
        bench.benchmark(["open"], [f"{tmp_path}/mine.py:Mine"], tmp_path / "out", **ONE)
    assert not (tmp_path / "out/episodes.jsonl").exists()


class Spread(flockopt.Task):
    problem = None
    scale: float = 1.0

    def metrics(self, state):
        return {"width": self.scale * np.ptp(state.position[:, 0])}

    def success(self, state):
        return True


def test_a_task_reaches_the_workers_however_it_is_given(tmp_path, no_report):
    (tmp_path / "task.py").write_text("import flockopt, numpy as np\n" + inspect.getsource(Spread))
    doubled = Spread()
    doubled.scale = 2.0
    tasks = [Spread, doubled, f"{tmp_path}/task.py:Spread"]
    rows = bench.benchmark(["open"], [Toward], tmp_path / "out", **ONE, sweep={"task": tasks}).episodes
    width = measure("open", Toward, 1000, safety=False, duration=0.5, task=Spread)["width"]
    assert [(row["sweep"]["task"], row["width"] / width, row["slot_error"]) for row in rows] == [
        ("Spread", 1, None),
        ("Spread (2)", 2, None),
        ("Spread (3)", 1, None),
    ]


def test_a_scenarios_own_task_is_reported_and_its_command_flies_it_again(cli, tmp_path, no_workers, no_layout):
    (tmp_path / "task.py").write_text("import flockopt, numpy as np\n" + inspect.getsource(Spread))
    (tmp_path / "law.py").write_text("import flockopt\n" + inspect.getsource(Toward))
    source = flockopt.load_scenario("open", task=f"{tmp_path}/task.py:Spread", scale=3.0)
    (row,) = bench.benchmark([source], [f"{tmp_path}/law.py:Toward"], tmp_path / "out", **ONE).episodes
    assert row["width"] == measure(source, Toward, 1000, safety=False, duration=0.5)["width"]
    report = (tmp_path / "out/report.html").read_text()
    assert "<th>width</th>" in report and "<th>slot error" not in report
    printed = cli(*shlex.split(html.unescape(re.search(r"<code>flockopt (.*?)</code>", report)[1]))).stdout
    assert re.search(rf"width +{row['width']:.3g}", printed) and "slot error" not in printed
