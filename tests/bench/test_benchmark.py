import contextlib
import csv
import html
import json
import os
import re
import shlex
import shutil
import signal
import threading

import distributed
import numpy as np
import pytest
from support import ROOT, measure, start_cli, wait_for

import flockopt
from flockopt import bench, optim
from flockopt.bench.comparison import tables
from flockopt.bench.comparison.plan import make_plan
from flockopt.bench.comparison.statistics import mean_interval, rate_interval, summarize
from flockopt.bench.flights.batch import fly_batch
from flockopt.bench.flights.pairing import Pairing

QUICK = {"physics": "fast", "settings": {"duration": 4}}
FAULTY = """
import os, pathlib, flockopt
class Faulty(flockopt.Controller):
    def command(self, obs):
        print("chatter")
        once = pathlib.Path(__file__).with_suffix(".died")
        if self.seed == 1001:
            raise ValueError("<b>bad</b> seed")
        if self.seed == 1002 or (self.seed == 1003 and not once.exists()):
            if self.seed == 1003:
                once.touch()
            os._exit(9)
        return 0 * obs["position"]
"""
FAULTY_DRONE = """
import os, flockopt
class Faulty(flockopt.DroneController):
    def command(self, obs):
        seed = self.rng.bit_generator.seed_seq.entropy[0]
        if seed == 1001 and obs["time"] > 0.5:
            raise ValueError("<b>bad</b> seed")
        if seed == 1002:
            os._exit(9)
        return [0, 0, 0]
"""


def untimed(rows):
    return [{key: value for key, value in row.items() if key != "compute_ms"} for row in rows]


def read_csv(folder):
    return list(csv.DictReader((folder / "episodes.csv").read_text(encoding="utf-8").splitlines()))


@pytest.fixture
def cluster():
    """For one test only, since an idle cluster keeps polling."""
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as running:
        yield running


def test_the_command_sweeps_pairs_and_reports(cli, tmp_path, no_workers, no_layout):
    done = cli(
        "bench",
        "--scenarios",
        "open",
        "swap",
        "--controllers",
        "admm,direct",
        "--seeds",
        3,
        "--physics",
        "fast",
        "--set",
        "duration=4",
        "--sweep",
        "loss=0,0.5",
        "--out",
        "out",
        "--json",
    )
    summary, rows = json.loads(done.stdout), read_csv(tmp_path / "out")
    assert (len(summary), len(rows)) == (3 * 2 * 2, 3 * 2 * 2 * 3)
    assert "admm cannot fly" in done.stderr
    entry = next(
        e
        for e in summary
        if (e["scenario"], e["controller"], e["safety"], e["sweep"]) == ("open", "direct", True, {"loss": 0.5})
    )
    errors = {
        name: [measure("open", name, seed, duration=4, loss=0.5)["slot_error"] for seed in (1000, 1001, 1002)]
        for name in ("admm", "direct")
    }
    assert entry["slot_error"] == pytest.approx(np.mean(errors["direct"]))
    assert entry["comparison"]["slot_error_difference"] == pytest.approx(
        np.mean(errors["direct"]) - np.mean(errors["admm"])
    )
    assert (entry["episodes"], entry["success_rate"], entry["collisions"]) == (3, 0, 0)
    assert json.loads((tmp_path / "out/settings.json").read_text())["versions"]["flockopt"] == flockopt.__version__
    report = (tmp_path / "out/report.html").read_text()
    assert (report.count("<img "), report.count("<image ")) == (8, len(summary) * 2)
    assert "://" not in report
    assert {file.name: file.read_bytes()[:4] for file in (tmp_path / "out/charts").iterdir()} == {
        f"{scenario}-{chart}.pdf": b"%PDF"
        for scenario in ("open", "swap")
        for chart in ("overview", "time", "loss", "traffic")
    }


def test_intervals_match_known_values():
    assert rate_interval(20, 20) == pytest.approx([0.025 ** (1 / 20), 1])
    values = np.random.default_rng(0).normal(size=400)
    assert mean_interval(values) == pytest.approx(
        values.mean() + np.array([-1, 1]) * 1.96 * values.std() / 20, abs=0.01
    )
    assert mean_interval([1.0]) is None


def test_comparisons_are_paired_by_seed():
    rows = [
        {
            "scenario": "s",
            "sweep": {},
            "safety": True,
            "controller": name,
            "seed": seed,
            "slot_error": 10.0 * seed + worse,
            "success": not worse,
        }
        for name, worse in (("a", 0), ("b", 1))
        for seed in range(6)
    ]
    comparison = summarize(rows)[1]["comparison"]
    assert comparison["interval"] == [1, 1]  # unpaired, it would be tens wide
    assert (comparison["wins"], comparison["losses"], comparison["p_value"]) == (0, 6, pytest.approx(2 / 2**6))
    assert comparison["metrics"]["slot_error"]["p_value"] == pytest.approx(2 / 2**6)  # all six have the same sign


def test_local_and_dask_agree_even_when_a_worker_is_killed(cluster, tmp_path, no_report, request):
    arguments = (["lossy", "forest"], ["barrier", "ppo"])
    with distributed.Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))
    kill = threading.Thread(target=os.kill, args=(victim, signal.SIGKILL))
    remote = bench.benchmark(
        *arguments,
        tmp_path / "dask",
        seeds=3,
        scheduler=cluster.scheduler_address,
        progress=lambda share: kill.ident or kill.start(),
        **QUICK,
    )
    request.getfixturevalue("no_workers")
    local = bench.benchmark(*arguments, tmp_path / "local", seeds=3, **QUICK)
    assert len(local.episodes) == 24
    assert untimed(remote.episodes) == untimed(local.episodes)


@pytest.mark.thinned(every=3)
@pytest.mark.parametrize(
    ("where", "law"),
    [("local", FAULTY), ("local", FAULTY_DRONE), ("dask", FAULTY_DRONE)],
    ids=["alone", "batch", "dask"],
)
def test_a_raise_or_a_crash_costs_only_its_own_episode(where, law, tmp_path, request, no_layout):
    (tmp_path / "law.py").write_text(law)
    scheduler = request.getfixturevalue("cluster").scheduler_address if where == "dask" else None
    options = {"seeds": 5, "safety": [True], "scheduler": scheduler, **QUICK}
    if law is FAULTY_DRONE:
        request.getfixturevalue("no_report")
    with pytest.warns(UserWarning, match="2 of 5 episodes raised an error"):
        results = bench.benchmark(["open"], [f"{tmp_path}/law.py:Faulty"], tmp_path / "out", **options)
    assert [row.get("error", "")[:16] for row in results.episodes] == [
        "",
        "ValueError: <b>b",
        "the process died",
        "",
        "",
    ]
    assert (results.summary[0]["episodes"], results.summary[0]["errors"]) == (5, 2)
    assert law is FAULTY_DRONE or "&lt;b&gt;bad" in (tmp_path / "out/report.html").read_text()


@pytest.mark.long
def test_a_cluster_flies_a_task_and_a_controller_that_exist_only_here(cluster, tmp_path, no_report):
    class Eastward(flockopt.Task):
        def metrics(self, state):
            return {"east": state.position[:, 0].mean()}

    class East(flockopt.DroneController):
        def command(self, obs):
            return [0.3, 0, 0]

    options = {"seeds": 1, "physics": "fast", "safety": [True], "settings": {"duration": 1, "task": Eastward}}
    (row,) = bench.benchmark(["open"], [East], tmp_path, scheduler=cluster.scheduler_address, **options).episodes
    assert row["east"] == measure("open", East, 1000, duration=1, task=Eastward)["east"]


def test_a_killed_benchmark_resumes_and_refuses_other_settings(cli, tmp_path, flown):
    arguments = (
        "bench",
        "--controllers",
        "direct,barrier,admm",
        "--seeds",
        4,
        "--safety",
        "--physics",
        "fast",
        "--set",
        "duration=10",
        "--out",
        "out",
    )
    journal, process = tmp_path / "out/episodes.jsonl", start_cli(*arguments, "--workers", 1, cwd=tmp_path)
    wait_for(lambda: journal.exists() and journal.read_text().count("\n") >= 2)
    process.kill()
    process.communicate()
    before = journal.read_text()
    assert before.count("\n") < 12
    before = "".join(before.splitlines(keepends=True)[:2])  # as if the kill had come in the middle of a batch's write
    journal.write_text(before + '{"format": 2, "epis')
    assert "other settings (settings differ)" in cli(*arguments, "--set", "loss=0.1", status=2).stderr
    cli(*arguments)
    assert journal.read_text().startswith(before)
    assert sorted(json.loads(line)["episode"] for line in journal.read_text().splitlines()) == list(range(12))
    assert [int(row["seed"]) for row in read_csv(tmp_path / "out")] == list(range(1000, 1004)) * 3


@pytest.mark.thinned(every=3)
@pytest.mark.parametrize(
    ("scenario", "controller", "safety", "settings"),
    [
        ("forest", "barrier", True, {"loss": 0.2, "delay": 0.05, "range": 1.2, "position_noise": 0.003}),
        ("pocket", None, True, {"loss": 0.2}),
        ("forest", "ppo", False, {}),
        ("swap", "direct", False, {}),  # contacts end the worlds at different times
    ],
)
def test_a_batch_gives_the_metrics_of_single_flights(scenario, controller, safety, settings):
    settings = settings | {"duration": 5}
    episodes = fly_batch(Pairing(scenario, controller, safety, None, settings), range(5, 9), "fast")
    alone = [measure(scenario, controller, seed, safety=safety, **settings) for seed in range(5, 9)]
    assert untimed(episode.metrics for episode in episodes) == untimed(alone)


class Dithering(flockopt.DroneController):
    """In one world of four it hovers. In the others it flies into the nearest drone."""

    steps = 0

    def start(self, obs):
        self.reckless = self.rng.bit_generator.seed_seq.entropy[0] % 4 > 0

    def send(self, obs):
        return self.rng.normal(size=3)

    def receive(self, obs, inbox):
        self.heard = sum(inbox.values(), np.zeros(3))

    def command(self, obs):
        Dithering.steps += self.index == 0
        return 0.02 * self.heard + 5 * self.reckless * (obs["neighbor_position"][0] - obs["position"])


def test_a_batch_does_not_fly_on_with_the_worlds_that_have_crashed():
    settings, Dithering.steps = {"duration": 12, "loss": 0.3, "num_drones": 3, "sensing_range": 5}, 0
    metrics = [each.metrics for each in fly_batch(Pairing("open", Dithering, False, None, settings), range(8), "fast")]
    flown, needed = Dithering.steps, sum(round(row["duration"] * 48) for row in metrics)
    assert [row["completed"] for row in metrics] == [True, False, False, False] * 2
    assert needed < flown < 2 * needed < 8 * 12 * 48
    assert untimed(metrics) == untimed(measure("open", Dithering, seed, safety=False, **settings) for seed in range(8))


def test_a_list_of_seeds_must_have_one_for_each_world():
    envs = flockopt.envs.FlockVectorEnv(3, "open")
    policy = flockopt.make_controller("admm", envs)
    policy.reset(seed=[4, 9])
    with pytest.raises(flockopt.InputError, match="reset with 2 seeds, and is asked to fly 3 worlds"):
        policy(envs.reset(seed=0)[0])


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize("controller", flockopt.list_controllers())
def test_every_controller_keeps_the_worlds_of_a_batch_apart(controller):
    settings = {"duration": 1.5, "loss": 0.2, "preset": "mocap"}
    for scenario in ("forest", "swap", "payload", "hall", "matching"):
        with contextlib.suppress(flockopt.PairingError):
            episodes = fly_batch(Pairing(scenario, controller, True, None, settings), range(1, 8, 3), "fast")
            break
    assert untimed([episodes[2].metrics]) == untimed([measure(scenario, controller, 7, **settings)])


def test_algorithm_instances_are_benchmarked_with_their_gains(tmp_path, flown):
    instances = [optim.ADMM(relaxation=0.5), optim.ADMM]
    rows = bench.benchmark(["open"], instances, tmp_path, seeds=1, safety=[True], workers=1, **QUICK).episodes
    assert [row["controller"] for row in rows] == ["ADMM(relaxation=0.5)", "ADMM"]
    assert (
        rows[0]["slot_error"]
        == measure("open", "admm", 1000, duration=4, relaxation=0.5)["slot_error"]
        != rows[1]["slot_error"]
    )


def test_a_gain_is_swept_beside_a_baseline_that_lacks_it():
    def plan(gain):
        return make_plan(["open"], ["barrier", "direct"], range(1), "fast", [True], None, {}, {gain: [1.0, 2.0]})

    with pytest.warns(UserWarning, match="rate is ignored by direct"):
        assert [cell.job.settings for cell in plan("rate").cells] == [{"rate": 1.0}, {}, {"rate": 2.0}]
    with pytest.raises(flockopt.InputError, match="unknown setting or gain 'ratte'"):
        plan("ratte")


def test_a_sweep_flies_only_the_cells_that_differ(tmp_path, flown):
    sweep = {"alpha": [0.02, 0.2], "penalty": [0.5, 2], "safety.margin": [0.02, 0.05]}
    options = {"seeds": 1, "physics": "fast", "safety": [False], "workers": 1, "duration": 0.2}
    with pytest.warns(UserWarning, match="is ignored"):
        results = bench.benchmark(["open"], ["direct", "extra", "admm"], tmp_path, sweep=sweep, **options)
    assert [(entry["controller"], entry["sweep"]) for entry in results.summary] == [
        ("direct", {}),
        ("extra", {"alpha": 0.02}),
        ("admm", {"penalty": 0.5}),
        ("admm", {"penalty": 2}),
        ("extra", {"alpha": 0.2}),
    ]
    assert [entry["comparison"]["baseline"] for entry in results.summary[1:]] == ["direct"] * 4
    assert len(results.charts()["open/alpha"].legends[0].texts) == 4


def test_the_chart_against_time_shows_the_errors_of_the_flight(tmp_path, flown):
    keys = {"physics": "fast", "duration": 2.5, "rounds": 1}
    results = bench.benchmark(["open"], ["admm", "direct"], tmp_path, seeds=1, safety=[False], **keys)
    flight = flockopt.fly("open", "admm", seed=1000, safety=False, **keys)
    reference, *_, slot = results.charts()["open/time"].axes
    assert (len(reference.lines), len(slot.lines)) == (1, 2)
    expected = 1e3 * np.sqrt(np.square(flight["slot_error"]).reshape(60, 2).mean(axis=1))
    assert slot.lines[0].get_ydata() == pytest.approx(expected, rel=0.01)
    assert reference.lines[0].get_ydata()[-1] < reference.lines[0].get_ydata()[0] / 10


def test_a_policy_is_labelled_a_hybrid_where_it_rests_on_imitation():
    plan = make_plan(["open", "matching"], ["ppo", "ippo"], range(1), "fast", [True], None, {}, {})
    header, rows = tables.headline_table(summarize([label | {"success": True} for label in plan.labels()]))
    assert [row[header.index("controller")] for row in rows] == ["ppo (hybrid)", "ippo", "ppo", "ippo"]


def test_a_controller_with_its_own_planner_is_listed_with_it():
    plan = make_plan(["swap"], ["dmpc", "direct"], range(1), "fast", [False], None, {}, {})
    assert [label["planner"] for label in plan.labels()] == [True, False]


def test_workers_get_whole_batches_of_the_seeds_that_are_missing(tmp_path):
    (tmp_path / "law.py").write_text(FAULTY)

    def batches(controller, physics, seeds, done=(), workers=1, **gains):
        plan = make_plan(["open"], [controller], range(10, 10 + seeds), physics, [True], None, gains, {})
        return {first: [job.seeds.start, job.seeds.stop] for first, job in plan.batches(set(done), workers).items()}

    assert batches("direct", "fast", 100) == {0: [10, 110]}
    assert (
        batches("direct", "fast", 100, workers=2)
        == batches("direct", "fast", 200, range(100, 200), 2)
        == {0: [10, 60], 50: [60, 110]}
    )
    assert batches("direct", "fast", 9, done=[0, 4]) == {1: [11, 14], 5: [15, 19]}
    assert (
        batches("direct", "pybullet", 2)
        == batches(f"{tmp_path}/law.py:Faulty", "fast", 2)
        == batches("orca", "fast", 2, optimizer=f"{tmp_path}/law.py:Faulty")
        == {0: [10, 11], 1: [11, 12]}
    )


def test_errors_are_means_over_completed_flights():
    cell = {"scenario": "s", "sweep": {}, "safety": True, "controller": "a"}
    rows = [
        cell | {"seed": 0, "success": True, "completed": True, "slot_error": 1.0},
        cell | {"seed": 1, "success": False, "completed": True, "slot_error": 3.0, "failure": "stuck"},
        cell | {"seed": 2, "success": False, "completed": False, "slot_error": 50.0, "failure": "contact"},
    ]
    (entry,) = summarize([row | {"reference_error": row["slot_error"]} for row in rows])
    assert entry["reference_error"] == 2.0
    assert (entry["slot_error"], entry["completed"], entry["success_rate"]) == (2.0, 2, pytest.approx(1 / 3))
    assert entry["failures"] == {"stuck": 1, "contact": 1}


def test_the_report_shows_a_typical_and_the_worst_flight_with_commands_that_fly_them(
    cli, tmp_path, no_workers, no_charts
):
    settings = {"duration": 3, "wind": [0.1, 0, 0], "graph": "line", "safety.margin": 0.05}
    source = flockopt.load_scenario("forest")
    rows = bench.benchmark(
        [source], ["direct"], tmp_path / "out", seeds=5, physics="fast", safety=[True], settings=settings
    ).episodes
    report, rows = (tmp_path / "out/report.html").read_text(), sorted(rows, key=lambda row: row["slot_error"])
    assert re.findall(r"<figcaption>(\w+), seed (\d+)", report) == [
        ("Typical", str(rows[2]["seed"])),
        ("Worst", str(rows[4]["seed"])),
    ]
    assert (report.count("<svg"), report.count("<path")) == (2, 10)
    command = shlex.split(html.unescape(re.findall(r"<code>(.*?)</code>", report)[1]))
    assert json.loads(cli(*command[1:], "--json").stdout)["slot_error"] == pytest.approx(rows[4]["slot_error"])


def old_benchmark(folder, **keys):
    source = flockopt.Rollout.load(ROOT / "tests/data/format-1/rollout.npz").scenario
    return bench.benchmark(
        **{"scenarios": [source], "controllers": ["direct"], "seeds": 2} | keys, out=folder, physics="fast"
    )


def test_a_finished_benchmark_of_format_1_is_reported_as_stored(tmp_path, no_layout):
    shutil.copytree(ROOT / "tests/data/format-1/benchmark", tmp_path / "out")
    journal = (tmp_path / "out/episodes.jsonl").read_text()
    with pytest.warns(UserWarning, match='0.1.0, on airframe = "ideal"'):
        results = old_benchmark(tmp_path / "out")
    stored = sorted(map(json.loads, journal.splitlines()), key=lambda entry: entry["episode"])
    assert [row["compute_ms"] for row in results.episodes] == [entry["compute_ms"] for entry in stored]
    assert [(e["safety"], e["planner"], e["slot_error"]) for e in results.summary] == [
        (safety, False, stored[0]["slot_error"]) for safety in (True, False)
    ]
    assert "ideal" in (tmp_path / "out/report.html").read_text()
    assert (tmp_path / "out/episodes.jsonl").read_text() == journal
    for other in ({"planner": True}, {"scenarios": [flockopt.load_scenario("open")]}, {"seeds": 3}):
        with pytest.raises(flockopt.InputError, match="other settings"):
            old_benchmark(tmp_path / "out", **other)


def test_an_unfinished_benchmark_of_format_1_gets_no_new_episodes(tmp_path):
    shutil.copytree(ROOT / "tests/data/format-1/benchmark", tmp_path / "out")
    journal = tmp_path / "out/episodes.jsonl"
    journal.write_text(before := "".join(journal.read_text().splitlines(keepends=True)[:3]))
    with pytest.raises(flockopt.InputError, match=r"unfinished benchmark of flockopt 0\.1\.0"):
        old_benchmark(tmp_path / "out")
    assert journal.read_text() == before


def test_a_finished_benchmark_of_format_2_is_reported_as_stored(tmp_path, no_layout):
    shutil.copytree(ROOT / "tests/data/format-2/benchmark", tmp_path / "out")
    stored = json.loads((tmp_path / "out/summary.json").read_text())["summary"]
    loaded = bench.Results.load(tmp_path / "out")
    with pytest.warns(UserWarning, match="nothing is flown.*flockopt 0.2.0"):
        again = bench.benchmark(
            ["open"], ["admm", "direct"], tmp_path / "out", seeds=2, physics="fast", settings={"duration": 0.5}
        )
    assert again == loaded
    for entry, old in zip(loaded.summary, stored, strict=True):
        plain = {key: value for key, value in old.items() if key not in ("intervals", "comparison")}
        assert plain.items() <= entry.items()
    assert (tmp_path / "out/report.html").read_text().count("<svg") == 8
    assert len(bench.Results.load(ROOT / "tests/data/format-1/benchmark").episodes) == 4


def test_names_stay_text_in_every_format(tmp_path, monkeypatch, no_workers, no_layout):
    monkeypatch.chdir(tmp_path)
    name = "=1+1<script>$\\frac{&%_|.toml"
    (tmp_path / name).write_text('task = "track"\n[[targets]]\nwaypoints = [[0, 0, 0]]\n')
    (tmp_path / "_$\\x$.py").write_text(FAULTY)
    bench.benchmark([name], ["_$\\x$.py:Faulty"], "out", seeds=1, safety=[True], **QUICK)
    assert read_csv(tmp_path / "out")[0]["scenario"] == "'" + name
    assert "<script" not in (tmp_path / "out/report.html").read_text()
    assert (
        r"=1+1\textless{}script\textgreater{}\$\textbackslash{}frac\{\&\%\_\textbar{}.toml"
        in (tmp_path / "out/tables.tex").read_text()
    )
    assert r"=1+1&lt;script>\$\\frac{&amp;%\_\|.toml" in (tmp_path / "out/tables.md").read_text()
