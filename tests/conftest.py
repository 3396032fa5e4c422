import gc
import io
import os
import subprocess
import sys
import warnings
from collections import defaultdict
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Beside other test processes, a library's own threads spin waiting for each other, and torch runs tens of times slower.
for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(name, "1")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
gc.set_threshold(100_000)  # imports and the compiler leave millions of objects, which each collection looks through
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(Path(__file__).parent / "site"), os.getenv("PYTHONPATH")]))


def pytest_addoption(parser):
    parser.addoption("--all-cases", action="store_true", help="also run `long` tests, and every case of `thinned` ones")
    parser.addoption("--left-out", action="store_true", help="run only what --all-cases adds")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    # These need few kernels, so one process gets on with them while another compiles those of the simulator.
    items.sort(key=lambda item: item.path.parent.name != "optim")
    if config.getoption("--all-cases"):
        return
    left_out = {item for item in items if item.get_closest_marker("long")}
    thinned = defaultdict(list)
    for item in items:
        if item.get_closest_marker("thinned"):
            thinned[item.path, item.originalname].append(item)
    for cases in thinned.values():
        left_out |= set(cases) - diagonal(cases, **cases[0].get_closest_marker("thinned").kwargs)
    if config.getoption("--left-out"):
        left_out = set(items) - left_out
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


def pytest_collection_finish():
    gc.freeze()  # or each of pytest's collections of garbage at its exit looks through torch and the like


def diagonal(cases, every=1):
    """Of a test's crossed parameters, the fewest cases in which each value of each occurs; or `every` so many."""
    axes = []
    for mark in cases[0].iter_markers("parametrize"):
        names = mark.args[0].replace(",", " ").split() if isinstance(mark.args[0], str) else mark.args[0]
        seen = {}
        axes.append([seen.setdefault(tuple(id(case.callspec.params[n]) for n in names), len(seen)) for case in cases])
    sizes = [max(axis) + 1 for axis in axes]
    wanted = {tuple(k % size for size in sizes) for k in range(0, max(sizes), every)}
    return {case for case, place in zip(cases, zip(*axes, strict=True), strict=True) if place in wanted}


@pytest.fixture
def cli(tmp_path):
    """Run the flockopt command in a scratch folder, with no display. With an `env` it gets a process of its own."""

    def run(*arguments, status=0, env=None):
        command = ["flockopt.scripts.main", *map(str, arguments)]
        if env is None:
            done = run_here(command, tmp_path)
        else:
            environment = {key: value for key, value in os.environ.items() if key != "DISPLAY"} | env
            command = [sys.executable, "-P", "-m", *command]
            done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=600)
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run


def run_here(command, folder):
    """A new process would spend seconds on imports and on loading kernels."""
    from flockopt.scripts import main

    out, err = io.StringIO(), io.StringIO()
    with pytest.MonkeyPatch.context() as patch, chdir(folder), redirect_stdout(out), redirect_stderr(err):
        patch.setattr(sys, "argv", command)
        patch.setattr(main.common.out, "file", out)
        patch.delenv("DISPLAY", raising=False)
        with warnings.catch_warnings(action="default", category=UserWarning), pytest.raises(SystemExit) as ended:
            main.main()
    return subprocess.CompletedProcess(command, ended.value.code, out.getvalue(), err.getvalue())


@pytest.fixture
def no_report(monkeypatch):
    """Drawing a benchmark's charts takes longer than a test's flights."""
    monkeypatch.setattr("flockopt.bench.comparison.benchmark.write_report", lambda *_: None)


@pytest.fixture
def no_charts(monkeypatch):
    """For a test that reads the rest of the report."""
    monkeypatch.setattr("flockopt.bench.comparison.charts.scenario_charts", lambda *_: [])


@pytest.fixture
def no_layout(monkeypatch):
    """Figures are drawn and saved in full, but not fitted to their labels, which is most of the time."""
    monkeypatch.setattr("matplotlib.figure.Figure.get_layout_engine", lambda _: None)


@pytest.fixture
def flown(no_workers, no_report):
    return no_workers


@pytest.fixture
def no_workers(monkeypatch):
    """The jobs, which fly in this process: starting another takes seconds."""
    from flockopt.bench.comparison import benchmark, tuning, worker
    from flockopt.bench.comparison.jobs import Payload

    jobs_flown = []

    class InProcess:
        workers = 1

        def __init__(self, objects, *_):
            monkeypatch.setattr(worker, "_set_up", lambda _: (Payload(objects, {}, []), []))

        def fly(self, jobs):
            for key, job in reversed(jobs.items()):
                jobs_flown.append(job)
                yield key, worker.fly(job, b"")

        def close(self):
            pass

    for module in (tuning, benchmark):
        monkeypatch.setattr(module, "executor", InProcess)
    return jobs_flown
