import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from support import hold

import flockopt

WATCH = """
import time, flockopt
env = flockopt.make_env("open", render_mode="human")
policy, (obs, _) = flockopt.make_controller("barrier", env), env.reset(seed=0)
env.step(policy(obs))
began = time.monotonic()
obs, _ = env.reset(seed=0)  # restarts the clock, so that no slow first step is left to catch up on
for _ in range(96):
    obs, *_ = env.step(policy(obs))
assert time.monotonic() - began > 1.7, "faster than real time"
assert env.render() is None
try:
    flockopt.make_env("open", render_mode="human").reset()
except flockopt.UnavailableError as error:
    print(error)
env.reset()
env.close()
"""


def test_frames_show_the_drones_and_targets_and_follow_the_flight():
    env = flockopt.make_env("open", physics="fast", render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    hold(env, [0.5, 0, 0], 24)
    red, green, blue = np.moveaxis(first.astype(int), 2, 0)
    assert (first.shape, first.dtype) == ((480, 640, 3), np.uint8)
    assert np.sum((red > 2 * green) & (red > 100)) > 100
    assert np.sum((blue > 2 * red) & (blue > 100)) > 100
    assert np.mean(first != env.render()) > 0.01


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
@pytest.mark.parametrize("display", ["", ":4321"])
def test_human_mode_without_a_display_raises(display, monkeypatch):
    monkeypatch.setenv("DISPLAY", display)
    with pytest.raises(flockopt.UnavailableError, match="display"):
        flockopt.make_env("lab", render_mode="human")


@pytest.mark.skipif(not (shutil.which("xvfb-run") and shutil.which("xauth")), reason="needs Xvfb and xauth")
def test_the_gui_is_paced_and_only_one_opens():
    command = ["xvfb-run", "-a", sys.executable, "-P", "-c", WATCH]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=300, env=os.environ | {"LP_NUM_THREADS": "1"}
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("PyBullet allows one GUI in a process")
    assert done.stdout.count("\n") == 1
