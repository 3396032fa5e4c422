"""A flight's metrics against what its recording shows, and the settings that reach the planner."""

import math

import networkx as nx
import numpy as np
import pytest
from support import measure, scenario

import flockopt
from flockopt.bench.flights.solver_meter import _connected

PILLAR = scenario([[-2, 0]], [[2, 0]], obstacles=[{"shape": "cylinder", "center": [0, 0], "radius": 0.5}], duration=10)


def test_path_ratio_is_the_length_flown_over_the_way_round():
    rollout = flockopt.fly(PILLAR, physics="fast")
    flown = np.linalg.norm(np.diff(rollout["position"][:, 0], axis=0), axis=1).sum()
    radius = 0.5 + 0.063
    shortest = 2 * math.sqrt(2**2 - radius**2) + 2 * radius * math.asin(radius / 2)  # two tangents and an arc
    assert rollout.metrics["path_ratio"] == pytest.approx(flown / shortest, rel=0.01)
    assert measure("open", duration=1)["path_ratio"] is None


@pytest.mark.parametrize(
    ("keys", "failure"),
    [
        ({}, None),
        ({"duration": 2}, "too slow"),
        ({"planner": False}, "stuck"),
        ({"safety": False}, "contact"),
        ({"targets": [{"waypoints": [[0, 0.1, 0]]}]}, "unreachable"),
    ],
)
def test_a_failure_has_its_reason(keys, failure):
    metrics = flockopt.fly(PILLAR, "direct", physics="fast", **keys).metrics
    assert (metrics["failure"], metrics["success"]) == (failure, failure is None)
    assert (metrics["completed"], metrics["unreachable"]) == (failure != "contact", failure == "unreachable")


def test_the_planner_flies_without_the_filter_and_takes_its_gains():
    def clearance(**keys):
        rollout = flockopt.fly(PILLAR, "direct", physics="fast", safety=False, planner=True, **keys)
        assert rollout.settings["planner"]
        return rollout.metrics["min_clearance"]

    assert clearance(**{"planner.margin": 0.3}) > clearance() + 0.1
    with pytest.raises(flockopt.InputError, match="Did you mean 'margin'"):
        measure(PILLAR, **{"planner.margn": 0.3})
    with pytest.warns(UserWarning, match=r"planner\.margin is ignored"):
        measure(PILLAR, safety=False, duration=0.1, **{"planner.margin": 0.3})


def test_a_team_is_connected_where_networkx_finds_it_strongly_connected():
    rng = np.random.default_rng(0)
    links, active = rng.integers(-1, 7, (300, 7, 3), np.int32), rng.random((300, 7)) < 0.8
    expected = []
    for heard, flying in zip(links, active, strict=True):
        graph = nx.DiGraph({i: row[row >= 0].tolist() for i, row in enumerate(heard)})
        expected.append(any(part >= set(np.flatnonzero(flying)) for part in nx.strongly_connected_components(graph)))
    assert 50 < sum(expected) < 250
    assert _connected(links, active).tolist() == expected
