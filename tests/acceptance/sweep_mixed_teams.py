"""Two sizes, two speeds and two controllers in one team, run by `make acceptance`."""

import pytest
from sweep_presets import fly_batch

import flockopt

# The eight drones of `swap` are each of the eight combinations.
KINDS = {"radius": [0.063, 0.063, 0.15, 0.15], "max_speed": [1.2] * 4 + [0.6] * 4}


@pytest.mark.parametrize("preset", [None, "crazyflie"])
@pytest.mark.parametrize("controllers", ["dmpc+orca", "dmpc+direct"])
def test_a_hundred_swaps_have_no_contact(controllers, preset):
    scenario = flockopt.load_scenario("swap", preset=preset, **KINDS)
    contacts, clearance, arrived, _ = fly_batch(scenario, controllers, 5000)
    print(f"{controllers}, {preset or 'exact'}: least gap {1e3 * clearance.min():.0f} mm, {arrived.sum()} arrive")
    assert not contacts.any()
    assert arrived.mean() >= 0.95
