"""Fly the same episodes under each compiler and under bounds checks, and compare the drones' paths.

Each mode runs in a process of its own, and is compared with `custom`.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

# A mode's environment, and how far in metres its paths may be from those of `custom`. The interpreter keeps
# float32 where compiled code widens it. The slowest comes first.
MODES = {
    "stock": ({"FLOCKOPT_COMPILER": "stock"}, 0.0),
    "bounds": ({"FLOCKOPT_COMPILER": "custom", "NUMBA_BOUNDSCHECK": "1"}, 0.0),
    "python": ({"NUMBA_DISABLE_JIT": "1"}, 1e-4),
    "custom": ({"FLOCKOPT_COMPILER": "custom"}, 0.0),
}
# Compiling takes nearly all the time, so these few share most of their kernels.
FEW = [
    ("forest", "barrier", {"duration": 3.0}),
    ("lossy", "admm", {"duration": 1.0, "preset": "mocap"}),
    ("doorway", None, {"duration": 3.0}),
]
# Between them, these call the kernels of every task, sensor and controller.
MORE = [
    ("swap", "dmpc", {"duration": 3.0, "safety": False}),
    ("forest", "dmpc", {"duration": 1.0, "loss": 0.3}),
    ("swap", "orca", {"duration": 3.0, "safety": False}),
    ("thicket", "orca", {"duration": 1.0}),
    ("forest", "ppo", {"duration": 1.0}),
    ("open", "sac", {"duration": 1.0, "physics": "pybullet"}),
    ("open", "central", {"duration": 1.0}),
    ("open", "gradient-tracking", {"duration": 1.0}),
    ("lossy", "projection", {"duration": 1.0}),
    ("moving-obstacles", None, {"duration": 2.0, "occlusion": True, "obstacle_noise": 0.02}),
    ("pocket", None, {"duration": 3.0, "known_map": True}),
    ("house", None, {"duration": 0.25}),
    ("hall", "central", {"duration": 1.0}),
    ("hall", "direct", {"duration": 1.0}),
    ("swap", "dmpc+orca", {"duration": 1.0, "airframe": ["cf21", "cf21-brushless"], "action": "velocity-yaw"}),
    ("open", "barrier", {"duration": 1.0, "preset": "crazyflie", "estimator_ignores_drag": True}),
    ("matching", "cbaa", {"duration": 1.0}),
    ("matching", "admm", {"duration": 1.0}),
    *(
        (scenario, None, {"duration": 2.0})
        for scenario in (
            "directed",
            "escort",
            "fenced",
            "payload",
            "silent",
            "unequal",
            "evaders",
            "search",
            "deliveries",
        )
    ),
]


def fly_all(flights, file):
    import flockopt

    paths = [
        flockopt.fly(scenario, controller, **{"physics": "fast"} | settings)["position"]
        for scenario, controller, settings in flights
    ]
    np.savez(file, *paths)


def paths_in(mode, options):
    inherited = ("FLOCKOPT_COMPILER", "NUMBA_BOUNDSCHECK", "NUMBA_DISABLE_JIT")
    environment = {key: value for key, value in os.environ.items() if key not in inherited} | MODES[mode][0]
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "paths.npz")
        subprocess.run([sys.executable, __file__, *options, "--fly", file], env=environment, check=True)
        print(f"{mode}: flown in {time.monotonic() - began:.0f} s", flush=True)
        with np.load(file) as paths:
            return list(paths.values())


def agrees(mode, flight, path, expected):
    gap = np.abs(path - expected).max() if path.shape == expected.shape else np.inf
    has_moved = np.ptp(expected, axis=0).max() > 0.05
    passed = gap <= MODES[mode][1] and has_moved
    verdict = "" if passed else "  FAILED" if has_moved else "  FAILED, for no drone moved"
    print(f"{mode}: {flight[0]} with {flight[1] or 'its controller'} differs by {gap:.1e} m{verdict}")
    return passed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("modes", nargs="*", metavar="MODE", default=["stock", "bounds", "python"])
    parser.add_argument("--all", action="store_true", help="fly every task and kind of controller")
    parser.add_argument("--jobs", type=int, default=2, help="how many modes run at once")
    parser.add_argument("--fly", help=argparse.SUPPRESS)
    given = parser.parse_args()
    flights = FEW + MORE if given.all else FEW
    if given.fly:
        return fly_all(flights, given.fly)
    modes = [*given.modes, "custom"]
    with ThreadPoolExecutor(given.jobs) as pool:
        flown = pool.map(partial(paths_in, options=["--all"] if given.all else []), modes)
        paths = dict(zip(modes, flown, strict=True))
    verdicts = [
        agrees(mode, *compared)
        for mode in given.modes
        for compared in zip(flights, paths[mode], paths["custom"], strict=True)
    ]
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
