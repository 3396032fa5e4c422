"""`squeeze`, `tether` and the papers' claims, on seeds that nothing was tuned on. docs/deciding.md has the figures."""

from functools import cache

import numpy as np
import pytest

from flockopt import optim
from flockopt.bench.flights.batch import fly_batch
from flockopt.bench.flights.pairing import Pairing
from flockopt.bench.papers.claims import CLAIMS

SEEDS = range(6000, 6100)
LINKS = {"good": {}, "bad": {"loss": 0.3, "delay": 0.1}}
SHOWN = ("success", "collisions", "shape_error", "connected", "coverage", "reference_error", "violation")


@cache
def tethered(name, links):
    return means("tether", name, True, **LINKS[links])


def means(scenario, name, safety, seeds=SEEDS, **settings):
    flights = [each.metrics for each in fly_batch(Pairing(scenario, name, safety, None, settings), seeds, "fast")]
    shown = [key for key in (*SHOWN, "bytes_per_second") if flights[0].get(key) is not None]
    found = {key: float(np.mean([metrics[key] for metrics in flights])) for key in shown}
    print(scenario, name, {key: settings[key] for key in settings.keys() - {"obstacles"}}, found, flush=True)
    return found


def squeezes_through(scenario, name, share, **settings):
    found = means(scenario, name, False, task="squeeze", **settings)
    return found["success"] >= share and not found["collisions"]


@pytest.mark.parametrize(("links", "share"), [("good", 0.9), ("bad", 0.85)])
@pytest.mark.parametrize("name", ["barrier", "finite-time", "projection", "admm"])
def test_bare_methods_squeeze_through(name, links, share):
    assert squeezes_through("squeeze", name, share, **LINKS[links])


@pytest.mark.parametrize(("links", "share"), [("good", 0.9), ("bad", 0.85)])
def test_the_best_also_passes_the_forest(links, share):
    assert squeezes_through("forest", "admm", share, **LINKS[links])


@pytest.mark.parametrize("degrees", [0, 30])
def test_the_best_passes_a_gate_of_half_the_formations_width(degrees):
    heading = np.radians(degrees)
    ahead, left = np.array([np.cos(heading), np.sin(heading)]), np.array([-np.sin(heading), np.cos(heading)])
    centers = [[*(2.5 * ahead + side * 2.1725 * left), 1] for side in (1, -1)]
    walls = [{"shape": "box", "center": center, "size": [0.1, 4, 2], "yaw": degrees} for center in centers]
    flock = [{"pattern": "flock", "speed": 0.2, "heading": heading, "wander": 0.1}]
    assert squeezes_through("gate", "admm", 0.9, obstacles=walls, targets=flock)


def test_the_method_does_the_avoiding():
    assert means("squeeze", "admm", False, range(5000, 5020), penalty=0.001)["success"] <= 0.25


@pytest.mark.parametrize(("links", "share"), [("good", 0.99), ("bad", 0.95)])
def test_the_tether_holds_and_keeps_more_in_sight_than_the_leash(links, share):
    best, leash = (tethered(name, links) for name in ("admm", "leash"))
    assert best["connected"] >= share
    assert best["collisions"] == 0
    assert best["coverage"] > leash["coverage"] + 0.03


@pytest.mark.parametrize("name", ["graph-qp", "finite-time"])
def test_other_methods_hold_the_tether_better_than_the_leash(name):
    found = tethered(name, "good")
    assert found["connected"] > tethered("leash", "good")["connected"] and not found["collisions"]


@cache
def solved_order():
    """Five methods by their error in `optim.solve`, on a moving problem like that of `track`, at one round a step."""

    def cost(k):
        return optim.Quadratic(2.0, lambda t: -2 * (np.array([0.25 * t, 0]) + 0.4 * np.cos(0.1 * t + k + np.arange(2))))

    problem = optim.ConsensusProblem([cost(k) for k in range(5)], 2)
    errors = {}
    for label, method in RANKED.items():
        result = optim.solve(problem, optim.Graph.ring(5), method, duration=12, dt=1 / 48, rounds=1, tolerance=1.0)
        errors[label] = np.sqrt(np.mean(result.error[33:] ** 2))
    print(errors)
    return sorted(errors, key=errors.get)


RANKED = {
    "admm": optim.ADMM(penalty=0.85),
    "crippled admm": optim.ADMM(penalty=0.01),
    "gradient-tracking": optim.GradientTracking(alpha=0.03),
    "extra": optim.EXTRA(alpha=0.1),
    "finite-time": optim.FiniteTime(alpha=100.0),
}


@pytest.mark.parametrize("scenario", ["open", "forest"])
def test_reference_error_ranks_methods_as_solve_does(scenario):
    settings = {"rounds": 1, "predict": False, "duration": 12}
    flown = {
        label: means(scenario, method, True, range(5000, 5004), **settings)["reference_error"]
        for label, method in RANKED.items()
    }
    assert sorted(flown, key=flown.get) == solved_order()


def test_suns_adaptive_gain_meets_curved_moving_constraints():
    figures = CLAIMS["sun"]()
    assert figures["adaptive-barrier: reference_error (m)"] < 0.03 < 0.1 < figures["barrier: reference_error (m)"]


def test_shis_method_settles_in_finite_time():
    figures = CLAIMS["shi"]()
    for shift in (0, 16):
        assert figures[f"finite-time, targets {shift} m off (s)"] < figures[f"barrier, targets {shift} m off (s)"] / 2
        assert figures[f"the same with settling_time = 0.5, {shift} m off (s)"] < 0.75


def test_wens_method_finds_the_median():
    assert CLAIMS["wen"]()["projection: from the median (m)"] < 0.03


def test_santillis_observer_follows_the_optimum():
    assert CLAIMS["santilli"]()["two-hop observer: reference_error (m)"] < 0.05


def test_lius_method_keeps_to_its_region():
    figures = CLAIMS["liu"]()
    assert figures["directed-tracking: violation (m)"] < 0.01 < 0.5 < figures["the targets' centre ends outside by (m)"]
