"""The suite's power to tell a good method from a bad one, and whether its stored rankings hold on fresh seeds."""

import time
from functools import cache
from itertools import permutations

import pytest

import flockopt
from flockopt import bench
from flockopt.bench.flights.batch import fly_batch
from flockopt.bench.flights.pairing import Pairing
from flockopt.bench.suite.definition import SCENARIOS, SEEDS
from flockopt.bench.suite.leaderboard import LeaderboardEntry
from flockopt.scripts.examples.extra import Extra

FRESH_SEEDS = range(7000, 7016)
STORED = bench.Leaderboard.load()
OF_OPTIMIZERS = [name for name in SCENARIOS if name != "house"]  # there each drone is handed its goal


def flown(name, controller, gains, seeds):
    scenario = SCENARIOS[name]
    settings = {f"controller.{gain}": value for gain, value in gains.items()}
    episodes = fly_batch(Pairing(scenario.source, controller, scenario.safety, None, settings), seeds, "fast")
    entry = LeaderboardEntry.of(scenario, [each.metrics | {"controller": controller} for each in episodes], gains)
    print(name, controller, gains, f"{entry.mean:.4g}", [float(f"{end:.4g}") for end in entry.interval], flush=True)
    return entry


def stored(name, controller):
    return next(entry for entry in STORED.ranking(name) if entry.controller == controller)


@cache
def fresh(name, controller):
    return flown(name, controller, stored(name, controller).gains, FRESH_SEEDS)


@pytest.mark.parametrize("name", OF_OPTIMIZERS)
def test_a_method_with_a_tenth_of_its_gain_is_worse_than_the_best(name):
    """ADMM's other gain is a share of a step, which has no scale."""
    default = flockopt.make_controller("admm", flockopt.make_env(SCENARIOS[name].source, physics="fast"), safety=False)
    gains = {"penalty": default.gains["penalty"]} | stored(name, "admm").gains
    assert STORED.ranking(name)[0].beats(flown(name, "admm", gains | {"penalty": gains["penalty"] / 10}, SEEDS))


@pytest.mark.parametrize("name", ["scarce", "matching", "lookout"])
def test_where_talking_is_the_point_the_best_leads_the_silent_rule_by_eight_points(name):
    assert STORED.ranking(name)[0].mean >= stored(name, "local").mean + 0.08


@pytest.mark.parametrize("name", SCENARIOS)
def test_not_all_methods_tie_and_not_all_fail(name):
    best, *_, last = STORED.ranking(name)
    assert best.beats(last)
    assert sum(score != SCENARIOS[name].worst for score in best.scores) > len(SEEDS) / 2


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_rankings_hold_on_fresh_seeds(name):
    """Every pair that the stored intervals tell apart keeps its order."""
    sign = 1 if SCENARIOS[name].maximize else -1
    pairs = [(a.controller, b.controller) for a, b in permutations(STORED.ranking(name), 2) if a.beats(b)]
    swapped = [(a, b) for a, b in pairs if sign * fresh(name, a).mean <= sign * fresh(name, b).mean]
    print(name, f"{len(pairs) - len(swapped)} of {len(pairs)} pairs keep their order")
    assert pairs and not swapped


def test_the_quick_form_ranks_a_users_algorithm(tmp_path):
    """It also prints the time, which depends on the machine."""
    began = time.perf_counter()
    board = bench.benchmark_suite([Extra], tmp_path, quick=True, workers=1)
    print(f"{time.perf_counter() - began:.0f} s", [each for each in board.summary() if each["yours"]], board.refused)
    own = {entry.scenario: entry for entry in board.entries if entry.yours}
    assert own.keys() >= set(OF_OPTIMIZERS)
    assert board.ranking("picket")[0].beats(own["picket"])
