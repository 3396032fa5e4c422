"""The shipped `ppo` on a hundred seeds that played no part in making it, run by `make acceptance`."""

import numpy as np
import pytest

from flockopt.bench.flights.batch import fly_batch
from flockopt.bench.flights.pairing import Pairing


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
    flights = [each.metrics for each in fly_batch(Pairing(name, "ppo", safety, None, keys), range(2000, 2100), "fast")]
    successes = sum(flight["success"] for flight in flights)
    error = np.mean([flight["slot_error"] for flight in flights if flight["completed"]])
    print(f"{name} {keys}, filter {safety}: {successes} of 100 succeed, slot error {1e3 * error:.1f} mm")
    assert successes >= least
    assert error <= 0.03 or name != "open"
