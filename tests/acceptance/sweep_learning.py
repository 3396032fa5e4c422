"""What the policies must reach, on a hundred seeds that played no part in training. Run by `make acceptance`."""

import runpy
import shlex
import time

import numpy as np
import pytest
from scipy.stats import sem
from support import ROOT, manual_script

import flockopt
from flockopt import assets
from flockopt.bench.flights.batch import fly_batch
from flockopt.bench.flights.pairing import Pairing
from flockopt.bench.training.session import Training
from flockopt.controllers.learned.policy import Policy
from flockopt.scripts.examples import mappo

FIRST = flockopt.from_sb3(lambda rows: np.clip(2 * rows[:, :3], -1, 1), name="first")
TABLE = runpy.run_path(ROOT / "docs/make_learning.py")


def flown(name, controller, safety, planner=None, **keys):
    pairing = Pairing(name, controller, safety, planner, keys)
    return [episode.metrics for episode in fly_batch(pairing, range(2000, 2100), "fast")]


def mean(flights, metric):
    return np.mean([flight[metric] for flight in flights if flight[metric] is not None])


@pytest.fixture(params=[0, 1, 2])
def trained(request, cli, tmp_path):
    """Gives a shipped policy, or what its command makes of another seed."""

    def policy(name):
        shipped = assets.ROOT / f"policies/{name}.npz"
        if request.param == 0:
            return shipped
        command = shlex.split(Policy.load(shipped).record["command"])[1:]
        began = time.process_time()
        cli(*command, "--seed", request.param, "--out", "run")
        print(f"seed {request.param} trained in {(time.process_time() - began) / 60:.1f} minutes")
        return tmp_path / "run"

    return policy


def score(name, controller, metric, safety=True, **keys):
    found = mean(flown(name, controller, safety, **keys), metric)
    print(f"{metric} of {getattr(controller, '__name__', controller)} in {name} {keys or ''}: {found:.4f}")
    return found


@pytest.mark.parametrize("path", sorted((assets.ROOT / "policies").iterdir()), ids=lambda path: path.stem)
def test_every_shipped_policy_beats_the_untrained_rule_on_its_own_observation(path):
    """In the policy's last cell of the manual's table, beyond the 95% interval of the differences seed by seed."""
    cell = TABLE["CELLS"][path.stem][-1]
    flights = 400 if cell.metric == "settling_time" else 100  # which varies by several times the gain
    learned, rule = (
        np.array(TABLE["flown"](cell, each, range(2000, 2000 + flights))["scores"])
        for each in (path, TABLE["untrained"](path.stem))
    )
    print(f"{cell.metric} of {path.stem} in {cell.title}: {learned.mean():.1f}, untrained {rule.mean():.1f}")
    gain = rule - learned if cell.metric in ("slot_error", "settling_time") else learned - rule
    assert gain.mean() > 2 * sem(gain)


def test_ippo_tracks(trained):
    policy = trained("ippo-track")
    assert score("open", policy, "slot_error") <= 0.05
    assert score("lossy", policy, "slot_error") <= 0.1
    assert score("forest", policy, "success", False, arrange="formation") >= 0.8  # as every bare flight starts


def test_ippo_swaps(trained):
    assert score("swap", trained("ippo-navigate"), "success", False) >= 0.8


def test_ppo_watches(trained):
    assert score("hall", trained("ppo-watch"), "coverage") > score("hall", FIRST, "coverage")


def test_ppo_matches(trained):
    assert score("matching", trained("ppo-assign"), "success") >= 0.9


def test_mappo_tracks(trained):
    policy = trained("mappo-track")
    assert score("open", policy, "slot_error") <= 0.025
    assert score("lossy", policy, "slot_error") <= 0.1


def test_mappo_watches(trained):
    policy = trained("mappo-watch")
    assert score("hall", policy, "coverage") >= 0.97
    assert score("scarce", policy, "coverage") >= score("scarce", "local", "coverage") + 0.04


def test_mappo_watches_through_cameras(trained):
    assert score("lookout", trained("mappo-cameras"), "coverage") >= score("lookout", "local", "coverage") + 0.04


def test_mappo_matches(trained):
    assert score("matching", trained("mappo-assign"), "success") >= 0.9


def test_ppo_learns_to_track_in_a_minute(tmp_path):
    policy = Training("ppo", [flockopt.load_scenario("open", num_drones=2)], 250_000, tmp_path, 0, resume=False).run()
    assert mean(flown("open", tmp_path, True, num_drones=2, duration=15, planner=False), "slot_error") < 0.4
    assert policy.curve[-1, 1] > policy.curve[0, 1]


def test_training_on_a_users_task_beats_hovering(tmp_path):
    keys = {"task": runpy.run_path(ROOT / "examples/cover_area.py")["Cover"], "duration": 8, "sensing_range": 4}
    Training("ppo", [flockopt.load_scenario("open", **keys)], 150_000, tmp_path, 0, resume=False).run()
    hovering = flockopt.from_sb3(lambda rows: np.zeros((len(rows), 3)))
    learned, still = (mean(flown("open", each, True, **keys), "cost") for each in (tmp_path, hovering))
    assert learned < 0.8 * still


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


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_mappo_example(seed):
    """The median error varies little from one training to the next, unlike the count of flights within tolerance."""
    flights = mappo.flights(mappo.train(seed=seed), 40)
    error = np.median([flight["final_error"] for flight in flights])
    print(f"{mean(flights, 'success'):.0%} succeed, and the worst drone ends a median of {error:.3f} m away")
    assert error < 0.15 and mean(flights, "completed") >= 0.7
