"""What produced a result."""

import platform
from contextlib import suppress
from importlib import metadata

import flockopt


def versions() -> dict[str, str]:
    found = {"flockopt": flockopt.__version__, "python": platform.python_version()}
    for package in ("numpy", "scipy", "numba", "pybullet", "gymnasium", "stable-baselines3", "torch"):
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found
