"""What produced a result."""

import platform
from importlib import metadata

import flockopt


def versions() -> dict[str, str]:
    found = {"flockopt": flockopt.__version__, "python": platform.python_version()}
    for package in ("numpy", "scipy", "numba", "pybullet", "gymnasium", "stable-baselines3", "torch"):
        found |= {package: installed.version for installed in metadata.distributions(name=package)}
    return found
