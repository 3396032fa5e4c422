"""What the speed benchmark counts as a call's time."""

import sys
import time

import pytest

from flockopt.bench.speed.timing import side_by_side


class Elsewhere:
    used = 0.0

    def __call__(self):
        self.used += 3.0

    def process_time(self):
        return self.used


@pytest.mark.skipif(sys.platform != "linux", reason="other systems are timed by the wall clock")
def test_work_in_another_process_counts_and_waiting_only_across_cores():
    assert side_by_side({"peer": Elsewhere()}, 0.0) == {"peer": 3.0}
    calls = {"wait": lambda: time.sleep(0.01)}
    assert side_by_side(calls, 0.0)["wait"] < 0.01 <= side_by_side(calls, 0.0, {"wait": 2})["wait"]
