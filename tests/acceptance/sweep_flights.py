"""The long sweeps, run by `make acceptance`. Each prints what it measured."""

import json
import subprocess
import sys

import numpy as np
import pytest
from support import PAPER_CONTROLLERS, measure

import flockopt

SEEDS = range(2000, 2020)


def episodes(source, controller=None, seeds=SEEDS, **keys):
    return [measure(source, controller, seed, "pybullet", **keys) for seed in seeds]


def total(flights, key):
    return sum(flight[key] for flight in flights)


@pytest.mark.parametrize("name", PAPER_CONTROLLERS)
def test_tracking_on_rings_lines_and_random_graphs(name):
    flights = [
        measure("open", name, size, "pybullet", num_drones=size, graph=graph, graph_seed=size)
        for graph in ("ring", "line", "random")
        for size in (3, 7, 12)
    ]
    center, slot = (max(flight[key] for flight in flights) for key in ("center_error", "slot_error"))
    print(f"{name}: worst centre error {1e3 * center:.2f} mm, worst slot error {1e3 * slot:.2f} mm")
    assert total(flights, "collisions") == 0
    assert center <= 0.01
    assert slot <= 0.05


@pytest.mark.parametrize("name", flockopt.list_scenarios())
def test_twenty_seeds_of_each_scenario(name):
    flights = episodes(name)
    print(f"{name}: {total(flights, 'success')} of 20 succeed, {total(flights, 'collisions')} contacts")
    assert total(flights, "collisions") == 0
    assert total(flights, "success") >= 19


def test_32_drones_swap():
    flights = episodes("swap", seeds=SEEDS[:5], num_drones=32)
    print(f"32 drones: {total(flights, 'success')} of 5 succeed")
    assert total(flights, "success") == 5


@pytest.mark.parametrize("graph", ["ring", "line", "random"])
def test_admm_on_bad_links(graph):
    worst = max(
        measure("lossy", "admm", size, "pybullet", num_drones=size, graph=graph)["slot_error"] for size in (3, 5, 8, 12)
    )
    print(f"admm on a {graph} with 30% loss and 100 ms delay: worst slot error {1e3 * worst:.1f} mm")
    assert worst <= 0.05


def test_a_crowd_of_1024():
    program = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)"
    )
    flight = [
        sys.executable,
        "-m",
        "flockopt.scripts.main",
        "run",
        "--scenario",
        "crowd",
        "--physics",
        "fast",
        "--set",
        "num_drones=1024",
        "--json",
    ]
    done = subprocess.run([sys.executable, "-c", program, *flight], capture_output=True, text=True, check=True)
    metrics, mebibytes = json.loads(done.stdout), int(done.stderr.split()[-1]) / 1024
    print(
        f"1,024 drones: {metrics['arrived']:.1%} arrive by {metrics['settling_time']} s, "
        f"{metrics['collisions']} contacts, {mebibytes:.0f} MiB"
    )
    assert metrics["collisions"] == 0
    assert metrics["success"]
    assert metrics["settling_time"] < 80
    assert mebibytes < 950


def test_an_hour_is_as_accurate_at_its_end_as_in_its_second_minute():
    errors = flockopt.fly("open", "barrier", duration=3600)["center_error"].reshape(60, -1)
    second, last = np.sqrt(np.mean(errors[[1, -1]] ** 2, axis=1))
    print(f"centre error {1e3 * second:.3f} mm in the second minute, {1e3 * last:.3f} mm in the last")
    assert np.isfinite(errors).all()
    assert last <= 1.1 * second
