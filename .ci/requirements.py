"""Checks on the dependencies that pyproject.toml declares.

python .ci/requirements.py lowest      prints the lowest version of each, extras included
python .ci/requirements.py platforms   has pip find wheels of them for each supported platform and Python
"""

import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
PYTHONS = ("3.11", "3.12", "3.13")
# By sys.platform and platform.machine(), the tags of the wheels that such a machine takes.
PLATFORMS = {
    ("linux", "x86_64"): ["manylinux2014_x86_64", *(f"manylinux_2_{glibc}_x86_64" for glibc in range(17, 29))],
    ("win32", "AMD64"): ["win_amd64"],
    ("darwin", "arm64"): ["macosx_14_0_arm64"],
}


def applying(lines: list[str], environment: dict[str, str] | None = None) -> list[Requirement]:
    return [own for own in map(Requirement, lines) if not own.marker or own.marker.evaluate(environment)]


def lowest() -> None:
    extras = dict(PROJECT["optional-dependencies"])
    del extras["docs"]
    print(*(pin for pin in extras.pop("dev") if pin.startswith("torch==")))  # Stable-Baselines3 sets its bound
    for requirement in applying(sum(extras.values(), PROJECT["dependencies"])):
        bounds = [bound.version for bound in requirement.specifier if bound.operator in (">=", "==")]
        assert bounds, f"{requirement} declares no lower bound"
        print(f"{requirement.name}[{','.join(requirement.extras)}]=={bounds[0]}".replace("[]", ""))


def platforms() -> None:
    """pip evaluates markers for the machine that it runs on, whatever --platform says, so that is done here."""
    for (system, machine), tags in PLATFORMS.items():
        for python in PYTHONS:
            environment = {"sys_platform": system, "platform_machine": machine, "python_version": python}
            wanted = [f"{own.name}{own.specifier}" for own in applying(PROJECT["dependencies"], environment)]
            (bullet,) = (name for name in wanted if name.startswith("pybullet"))
            with tempfile.TemporaryDirectory() as folder:
                options = ["--quiet", "--only-binary", ":all:", "--python-version", python, "--dest", folder]
                options += [f"--platform={tag}" for tag in tags]
                subprocess.run([sys.executable, "-m", "pip", "download", *options, *wanted], check=True)
                print(f"{system} {machine}, Python {python}: {len(list(Path(folder).iterdir()))} wheels, with {bullet}")


if __name__ == "__main__":
    {"lowest": lowest, "platforms": platforms}[sys.argv[1]]()
