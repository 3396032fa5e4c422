"""The sweeps behind docs/navigation.md, run by `make acceptance`. Each prints what it measured.

The LSC-DR instances are not part of flockopt. FLOCKOPT_LSC_DR names a folder that holds the `world` and
`missions` folders of github.com/qwerty35/lsc_dr_planner; by default it is ../shared/instances/lsc-dr.
FLOCKOPT_MOVINGAI names one with room-32-32-4.map and its scenario files, from movingai.com/benchmarks/mapf.
"""

import os
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, arrivals, arrivals_in

import flockopt
from flockopt.envs.scenarios.maps.convert import convert_map

LSC_DR = Path(os.environ.get("FLOCKOPT_LSC_DR", ROOT.parent / "shared/instances/lsc-dr"))
MOVINGAI = Path(os.environ.get("FLOCKOPT_MOVINGAI", ROOT.parent / "shared/instances/movingai"))
KINDS = {
    "forest": ("forest/forest", "forest10/forest10"),
    "sparse": ("maze/sparse/maze", "maze10_sparse/maze10"),
    "one-lane": ("maze/dense/maze", "maze10_dense/maze10"),
}
BAD_LINKS = {"loss": 0.3, "delay": 0.1}
FIRST_SEED = 6000


def instances(kind, **keys):
    world, mission = KINDS[kind]
    for k in range(1, 31):
        yield convert_map(LSC_DR / f"world/{world}{k}.csv", LSC_DR / f"missions/{mission}_{k}.json", **keys)


def report(label, times, contacts):
    done = np.isfinite(times)
    print(f"{label}: {done.sum()} of {len(times)} finish, in a mean of {times[done].mean():.1f} s; {contacts} contacts")
    assert contacts == 0
    return done.sum()


@pytest.mark.skipif(not LSC_DR.is_dir(), reason=f"{LSC_DR} is absent")
@pytest.mark.parametrize(
    ("keys", "least"), [({}, 88), (BAD_LINKS, 85), ({"known_map": True}, 90)], ids=["sensed", "bad links", "known"]
)
def test_the_lsc_dr_instances(keys, least):
    finished, means = 0, {}
    for kind in KINDS:
        times, contacts = arrivals_in(list(instances(kind, **keys)))
        finished += report(f"{kind} {keys}", times, contacts)
        means[kind] = np.mean(times)
    assert finished >= least
    assert "known_map" not in keys or (means["forest"] <= 17.5 and means["one-lane"] <= 38)


@pytest.mark.skipif(not (MOVINGAI / "room-32-32-4.map").is_file(), reason=f"{MOVINGAI} has no room-32-32-4.map")
def test_a_hundred_drones_in_small_rooms():
    files = [(MOVINGAI / "room-32-32-4.map", MOVINGAI / f"room-32-32-4-random-{k}.scen") for k in range(1, 6)]
    times, contacts = zip(*(arrivals(convert_map(*pair, drones=100, radius=0.15)) for pair in files), strict=True)
    times = np.concatenate(times)
    assert report(f"room-32-32-4 in {times.round(1)} s", times, sum(contacts)) == 5
    assert times.mean() <= 55


@pytest.mark.parametrize(("keys", "least"), [({}, 0.98), (BAD_LINKS, 0.95)], ids=["good links", "bad links"])
@pytest.mark.parametrize(
    ("name", "controller"),
    [(name, None) for name in ("doorway", "corridor", "pocket", "maze", "thicket", "pursuit")] + [("pursuit", "admm")],
)
def test_fifty_seeds_of_each_course(name, controller, keys, least):
    flights = arrivals(flockopt.load_scenario(name, **keys), controller, 50, FIRST_SEED)
    assert report(f"{name} {controller or ''} {keys}", *flights) >= least * 50


@pytest.mark.parametrize(("name", "least"), [("forest", 995), ("moving-obstacles", 980)])
def test_a_thousand_seeds(name, least):
    assert report(name, *arrivals(flockopt.load_scenario(name), None, 1000, FIRST_SEED)) >= least


@pytest.mark.parametrize("name", ["doorway", "corridor", "pocket", "maze", "thicket", "pursuit"])
def test_each_course_under_occlusion_and_noise(name):
    flights = arrivals(flockopt.load_scenario(name, occlusion=True, obstacle_noise=0.01), None, 50, FIRST_SEED)
    assert report(f"{name} with honest sensing", *flights) >= 0.98 * 50
