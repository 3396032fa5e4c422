"""After an upgrade, no kernel that was compiled from the old sources runs."""

import os
import shutil
import subprocess
import sys

from support import ROOT

SOURCES = {
    "__init__.py": "",
    "constants.py": "FACTOR = 2.0\n",
    "helpers.py": (
        "from flockopt.constants import FACTOR\nfrom flockopt.kernel import inlined\n"
        "@inlined\ndef scaled(x):\n    return FACTOR * x + 0.0\n"
    ),
    "loop.py": (
        "from flockopt.helpers import scaled\nfrom flockopt.kernel import kernel\n"
        "@kernel\ndef run(x):\n    return scaled(x)\n"
    ),
}
PROGRAM = "from flockopt.loop import run; print(run(10.0), sum(run.stats.cache_hits.values()))"


def test_a_changed_helper_or_constant_is_compiled_anew_and_an_unchanged_one_is_not(tmp_path):
    package = tmp_path / "flockopt"
    package.mkdir()
    for name in ("kernel.py", "arrays.py"):
        shutil.copy(ROOT / "core" / name, package)
    shutil.copytree(ROOT / "core/compiling", package / "compiling")
    for name, text in SOURCES.items():
        (package / name).write_text(text)

    def run():
        environment = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA_")}
        command = [sys.executable, "-B", "-c", PROGRAM]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    # As after `pip install -U`, the cache files stay, and so do the kernel's own file and its date.
    assert run() == ["20.0", "0"]
    assert run() == ["20.0", "1"]
    (package / "helpers.py").write_text(SOURCES["helpers.py"].replace("+ 0.0", "+ 1.0"))
    assert run() == ["21.0", "0"]
    (package / "constants.py").write_text("FACTOR = 3.0\n")
    assert run() == ["31.0", "0"]
