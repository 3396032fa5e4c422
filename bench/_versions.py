"""What produced a result."""

import platform
from contextlib import suppress
from importlib import metadata

import flockopt

# Two distributions provide the module pybullet, and pyproject.toml picks one for the platform.
_DISTRIBUTIONS = ("numpy", "scipy", "numba", "pybullet", "pybullet-arm64", "gymnasium", "stable-baselines3", "torch")


def versions() -> dict[str, str]:
    found = {"flockopt": flockopt.__version__, "python": platform.python_version()}
    for name in _DISTRIBUTIONS:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found
