"""The metric `gospa`."""

from itertools import permutations

import numpy as np
import pytest

import flockopt
from flockopt.bench.flights.gospa import gospa


def by_definition(first, second):
    """Over all ways to pair the smaller set, with distances cut off at 1, and 1/2 for each point that is left."""
    few, many = sorted([first, second], key=len)
    paired = min(
        sum(min(np.linalg.norm(a - b), 1) for a, b in zip(few, chosen, strict=True))
        for chosen in permutations(many, len(few))
    )
    return paired + (len(many) - len(few)) / 2


def test_gospa_matches_its_definition():
    rng = np.random.default_rng(0)
    for sizes in np.ndindex(5, 5):
        tracks, targets = (rng.uniform(0, 2, (size, 2)) for size in sizes)
        assert gospa(tracks, targets) == pytest.approx(by_definition(tracks, targets))


class Guessing(flockopt.Controller):
    def command(self, obs):
        return np.zeros((len(obs["time"]), 3))

    def target_estimates(self):
        return np.array([[[9, 9, 1], [np.nan] * 3, [2.1, 0, 1], [0, 5, 1]]])


def test_a_flight_scores_tracks_in_any_number_and_order():
    targets = [{"waypoints": [[0, x, 0, 1]]} for x in (2, -2)]
    keys = {"drones": {"start": [[0, 0, 1]]}, "camera": {"anonymous": True}, "duration": 0.3}
    scenario = flockopt.Scenario(task="watch", targets=targets, **keys)
    metrics = flockopt.fly(scenario, Guessing, physics="fast", safety=False).metrics
    assert metrics["gospa"] == pytest.approx((0.1 + 0.5 + 2 * 0.5) / 2)
    assert metrics["estimate_error"] is None
