"""The figures of docs/training.md, on a hundred seeds that played no part in training. Run by `make acceptance`."""

import shlex
import time
from functools import cache

import numpy as np
import pytest
from support import manual_script

from flockopt import assets
from flockopt.bench.flights.batch import fly_batch
from flockopt.bench.flights.pairing import Pairing
from flockopt.controllers.learned.policy import Policy


def flown(name, controller, safety, **keys):
    pairing = Pairing(name, controller, safety, None, keys)
    return [episode.metrics for episode in fly_batch(pairing, range(2000, 2100), "fast")]


def mean(flights, metric):
    return np.mean([flight[metric] for flight in flights if flight[metric] is not None])


@cache
def chasing():
    return mean(flown("hall", "direct", True), "coverage")


@pytest.fixture(params=[0, 1, 2])
def trained(request, cli, tmp_path):
    """Gives a shipped policy, or what its command makes of another seed."""

    def policy(name):
        shipped = assets.ROOT / f"policies/{name}.npz"
        if request.param == 0:
            return shipped
        command = shlex.split(Policy.load(shipped).record["command"])[1:]
        began = time.monotonic()
        cli(*command, "--seed", request.param, "--out", "run", timeout=1200)
        print(f"seed {request.param} trained in {(time.monotonic() - began) / 60:.1f} minutes")
        return tmp_path / "run"

    return policy


def test_ippo_tracks(trained):
    policy = trained("ippo-track")
    error = mean(flown("open", policy, True), "slot_error")
    success = mean(flown("forest", policy, False, arrange="formation"), "success")  # as every bare flight starts
    scattered = mean(flown("forest", policy, False), "success")
    print(f"{1e3 * error:.1f} mm in open, {success:.0%} of forest, and {scattered:.0%} from a scattered start")
    assert error <= 0.05 and success >= 0.8


def test_ippo_swaps(trained):
    success = mean(flown("swap", trained("ippo-navigate"), False), "success")
    print(f"{success:.0%} of swap")
    assert success >= 0.8


def test_ppo_watches(trained):
    coverage = mean(flown("hall", trained("ppo-watch"), True), "coverage")
    print(f"{coverage:.1%} of hall in sight, and {chasing():.1%} by direct")
    assert coverage >= chasing() + 0.05


def test_ppo_matches(trained):
    success = mean(flown("matching", trained("ppo-assign"), True), "success")
    print(f"{success:.0%} of matching")
    assert success >= 0.9


def test_the_manuals_learner(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    began = time.monotonic()
    exec(manual_script("training.md"), names)
    print(f"trained and compared in {(time.monotonic() - began) / 60:.1f} minutes")
    assert names["results"].summary[0]["success_rate"] >= 0.9


@pytest.mark.parametrize(
    ("name", "keys", "safety", "least"),
    [
        ("lossy", {}, True, 85),
        ("open", {"num_drones": 12}, True, 95),
        ("forest", {}, False, 90),
        ("swap", {}, False, 90),
        ("open", {}, False, 95),
    ],
)
def test_the_shipped_ppo(name, keys, safety, least):
    flights = flown(name, "ppo", safety, **keys)
    successes = sum(flight["success"] for flight in flights)
    error = np.mean([flight["slot_error"] for flight in flights if flight["completed"]])
    print(f"{name} {keys}, filter {safety}: {successes} of 100 succeed, slot error {1e3 * error:.1f} mm")
    assert successes >= least
    assert error <= 0.03 or name != "open"
