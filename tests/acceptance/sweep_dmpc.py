"""`dmpc` with no safety filter, run by `make acceptance`. Each sweep prints what it measured."""

import numpy as np
import pytest

from flockopt.bench.flights.batch import fly_batch
from flockopt.bench.flights.pairing import Pairing

SEEDS = range(2000, 2020)
COURSES = {"open": {}, "forest": {}, "thicket": {}, "doorway": {}, "swap": {"num_drones": 32}}
LINKS = {"perfect": {}, "bad": {"loss": 0.3, "delay": 0.1}}


def sweep(name, seeds=SEEDS, **settings):
    pairing = Pairing(name, "dmpc", False, None, settings)
    flights = [episode.metrics for episode in fly_batch(pairing, seeds, "fast")]
    successes, contacts = (sum(flight[key] for flight in flights) for key in ("success", "collisions"))
    settled = np.mean([flight["settling_time"] for flight in flights if flight["success"]])
    print(
        f"{name} {settings}: {successes} of {len(flights)} succeed, {contacts} contacts, settled in {settled:.1f} s, "
        f"least clearance {100 * min(flight['min_clearance'] for flight in flights):.1f} cm, "
        f"slot error {1e3 * np.median([flight['slot_error'] for flight in flights]):.2f} mm"
    )
    return successes / len(flights), contacts


@pytest.mark.parametrize("links", LINKS)
@pytest.mark.parametrize("name", COURSES)
def test_it_finishes_and_touches_nothing(name, links):
    success, contacts = sweep(name, **COURSES[name], **LINKS[links])
    assert contacts == 0
    assert success >= {"perfect": 0.95, "bad": 0.90}[links]


@pytest.mark.parametrize("settings", [{}, {"preset": "mocap"}, {"preset": "lighthouse"}], ids=str)
@pytest.mark.parametrize(("name", "drones"), [("moving-obstacles", 5), ("swap", 16)])
def test_it_touches_nothing_with_the_sensing_of_a_lab(name, drones, settings):
    assert sweep(name, num_drones=drones, **settings)[1] == 0
