import os
import subprocess
import sys

import pytest
from hypothesis import HealthCheck, settings

# Beside other test processes, a library's own threads spin waiting for each other, and torch runs tens of times slower.
for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(name, "1")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The manual's tests are the longest. If they came last, one process would run them while the others stood idle."""
    items.sort(key=lambda item: item.path.name != "test_manual.py")


@pytest.fixture
def cli(tmp_path):
    """Run the flockopt command in a scratch folder, with no display."""

    def run(*arguments, status=0, env=None, timeout=600):
        environment = {key: value for key, value in os.environ.items() if key != "DISPLAY"} | (env or {})
        command = [sys.executable, "-P", "-m", "flockopt.scripts.main", *map(str, arguments)]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=timeout)
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run
