"""Fly the same episodes under each compiler and under bounds checks, and compare the drones' paths.

    python tests/compare_compilers.py [MODE ...]

Each mode runs in a process of its own, and is compared with `custom`.
"""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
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
FLIGHTS = [
    ("forest", "barrier", {"duration": 3.0}),
    ("lossy", "admm", {"duration": 1.0, "preset": "mocap"}),
    ("doorway", None, {"duration": 3.0}),
    ("swap", "dmpc", {"duration": 1.0, "safety": False}),
    ("open", "ppo", {"duration": 1.0}),
]


def fly_all(file):
    import flockopt

    paths = [
        flockopt.fly(scenario, controller, physics="fast", **settings)["position"]
        for scenario, controller, settings in FLIGHTS
    ]
    np.savez(file, *paths)


def paths_in(mode):
    inherited = ("FLOCKOPT_COMPILER", "NUMBA_BOUNDSCHECK", "NUMBA_DISABLE_JIT")
    environment = {key: value for key, value in os.environ.items() if key not in inherited} | MODES[mode][0]
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "paths.npz")
        subprocess.run([sys.executable, __file__, "--fly", file], env=environment, check=True)
        print(f"{mode}: flown in {time.monotonic() - began:.0f} s", flush=True)
        with np.load(file) as paths:
            return list(paths.values())


def main(modes):
    with ThreadPoolExecutor(2) as pool:
        paths = dict(zip([*modes, "custom"], pool.map(paths_in, [*modes, "custom"]), strict=True))
    failed = False
    for mode in modes:
        for (scenario, controller, _), own, expected in zip(FLIGHTS, paths[mode], paths["custom"], strict=True):
            gap = np.abs(own - expected).max() if own.shape == expected.shape else np.inf
            agrees = gap <= MODES[mode][1] and np.ptp(expected, axis=0).max() > 0.05  # and the drones did move
            print(f"{mode}: {scenario} with {controller or 'its controller'} differs by {gap:.1e} m", end="")
            print("" if agrees else "  FAILED")
            failed |= not agrees
    return int(failed)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--fly"]:
        fly_all(sys.argv[2])
    else:
        sys.exit(main(sys.argv[1:] or ["stock", "bounds", "python"]))
