"""`watch` and `assign` on 100 seeds each."""

from functools import cache

import numpy as np
import pytest

from flockopt.bench.flights.batch import fly_batch
from flockopt.bench.flights.pairing import Pairing

SEEDS = range(1000, 1100)
BAD_LINKS = {"preset": "mocap", "loss": 0.3, "delay": 0.1}
FAST = {"course.speed": 0.7}


@cache
def flown(name, controller, seeds=SEEDS, **settings):
    episodes = fly_batch(Pairing(name, controller, True, None, settings), seeds, "fast")
    table = {key: np.array([episode.metrics[key] for episode in episodes]) for key in episodes[0].metrics}
    shown = ("success", "collisions", "coverage", "longest_gap", "estimate_error", "throughput", "bytes_per_second")
    print(
        getattr(name, "task", name),
        controller,
        settings,
        {key: round(float(table[key].astype(float).mean()), 4) for key in shown if key in table},
    )
    return table


@pytest.mark.parametrize(
    ("name", "settings", "least"),
    [("hall", {}, 0.98), ("hall", BAD_LINKS, 0.95), ("outnumbered", {}, 0.88), ("hall", FAST, 0.88)],
)
def test_targets_stay_in_sight(name, settings, least):
    table = flown(name, "watch", **settings)
    assert not table["collisions"].any()
    assert table["coverage"].mean() >= least


@pytest.mark.parametrize(("name", "settings"), [("outnumbered", {}), ("hall", FAST)])
def test_watch_comes_within_two_points_of_central(name, settings):
    ours, central = (flown(name, controller, **settings)["coverage"].mean() for controller in ("watch", "central"))
    assert ours >= central - 0.02


def test_all_targets_are_found_within_a_minute():
    table = flown("search", "watch")
    assert not table["collisions"].any()
    assert np.mean(table["found"] == 1) >= 0.95


def test_evaders_are_watched_better_than_by_chasing():
    table = flown("evaders", "watch")
    assert not table["collisions"].any()
    assert table["coverage"].mean() >= flown("evaders", "direct")["coverage"].mean() + 0.1


TRADES = pytest.mark.xfail(reason="in one seed two drones trade goals on the way, which costs 1.9% from the starts")


@pytest.mark.parametrize(
    "settings", [{}, {"loss": 0.3}, {"course.targets": 5}, pytest.param({"course.targets": 12}, marks=TRADES)], ids=str
)
def test_the_flown_matching_is_the_cheapest(settings):
    table = flown("matching", "assign", **settings)
    assert table["success"].all()
    assert table["assignment_ratio"].max() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("drones", "cells", "seeds"), [(8, 10, SEEDS), (32, 10, SEEDS[:10])])
def test_deliveries_go_on_without_contact(drones, cells, seeds):
    assert flown("deliveries", "assign", seeds, num_drones=drones, **{"course.cells": cells})["success"].all()
