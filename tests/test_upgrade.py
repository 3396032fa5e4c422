"""The cache never hands out machine code that was made for other sources, another processor or other types."""

import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT

SOURCES = {
    "__init__.py": "",
    "constants.py": "FACTOR = 2.0\n",
    "helpers.py": (
        "from flockopt.constants import FACTOR\nfrom flockopt.kernel import inlined\n"
        "@inlined\ndef scaled(x):\n    return FACTOR * x + 0.0\n"
    ),
    "loop.py": (
        "from typing import NamedTuple\nimport numpy as np\n"
        "from flockopt.helpers import scaled\nfrom flockopt.kernel import by_address, kernel\n"
        "@by_address\nclass Box(NamedTuple):\n    values: np.ndarray\n"
        "@kernel\ndef run(box):\n    return scaled(box.values[0])\n"
    ),
}
PROGRAM = """
import sys, numpy as np
from flockopt.loop import Box, run
print(*(run(Box(np.array([10], kind))) for kind in sys.argv[1:]), sum(run.stats.cache_hits.values()))
"""


@pytest.fixture
def package(tmp_path):
    package = tmp_path / "flockopt"
    shutil.copytree(ROOT / "core/compiling", package / "compiling")
    for name in ("kernel.py", "arrays.py", "errors.py"):
        shutil.copy(ROOT / "core" / name, package)
    for name, text in SOURCES.items():
        (package / name).write_text(text)
    return package


def start(package, *kinds, **variables):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA_")} | variables
    command = [sys.executable, "-B", "-c", PROGRAM, *(kinds or ["f8"])]
    return subprocess.Popen(command, cwd=package.parent, env=environment, stdout=subprocess.PIPE, text=True)


def printed(process):
    """The kernel's results, and then the number of cache hits."""
    return process.communicate()[0].split()


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize("compiler", ["custom", "stock"])
def test_a_changed_helper_or_constant_is_compiled_anew_and_an_unchanged_one_is_not(package, compiler):
    # As after `pip install -U`, the cache files stay, and so do the kernel's own file and its date.
    assert printed(start(package, FLOCKOPT_COMPILER=compiler)) == ["20.0", "0"]
    assert printed(start(package, FLOCKOPT_COMPILER=compiler)) == ["20.0", "1"]
    (package / "constants.py").write_text("FACTOR = 3.0\n")  # which the kernel imports through the helper
    assert printed(start(package, FLOCKOPT_COMPILER=compiler)) == ["30.0", "0"]


def test_two_processors_share_no_file(package):
    """So the cache is safe even where the file system has no locks."""
    assert printed(start(package)) == printed(start(package, NUMBA_CPU_NAME="generic")) == ["20.0", "0"]
    assert len(list(package.rglob("loop.*.nbi"))) == len(list(package.rglob("loop.*.nbc"))) == 2


def test_two_processes_that_compile_for_different_types_keep_their_code_apart(package):
    for process in [start(package, "f8"), start(package, "f4")]:
        assert printed(process) == ["20.0", "0"]
    assert printed(start(package, "f8", "f4")) == ["20.0", "20.0", "2"]
