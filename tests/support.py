"""Helpers that several test files share."""

import re
import signal
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np

import flockopt
from flockopt.bench.flights.flight import Flight
from flockopt.bench.flights.pairing import default_controller
from flockopt.envs import FlockVectorEnv

ROOT = Path(__file__).parents[1]
PAPER_CONTROLLERS = [
    "barrier",
    "adaptive-barrier",
    "central",
    "finite-time",
    "allocation",
    "projection",
    "graph-qp",
    "gradient-tracking",
    "directed-tracking",
    "admm",
]


def scenario(starts, goals=None, task="navigate", drones=None, **keys):
    """Drones at `starts`, each with a still target."""
    targets = [{"waypoints": [[0, *goal]]} for goal in (starts if goals is None else goals)]
    return flockopt.Scenario(task=task, drones={"start": starts, **(drones or {})}, **{"targets": targets} | keys)


def measure(source, controller=None, seed=0, physics="fast", safety=True, planner=None, **settings):
    """The metrics of one flight, without recording it."""
    flight = Flight(
        source, controller, seed=seed, physics=physics, safety=safety, planner=planner, settings=settings, record=False
    )
    flight.run()
    return flight.metrics()


def succeeds(source, controller=None, seed=0, physics="fast", safety=True, planner=None, **settings):
    """Whether a flight succeeds. In a world that stands still, it ends once all drones have been at their goals 2 s."""
    flight = Flight(
        source, controller, seed=seed, physics=physics, safety=safety, planner=planner, settings=settings, record=False
    )
    last_away = 0

    def has_arrived():
        nonlocal last_away
        if not flight._info.get("max_slot_error", np.inf) < flight.env.scenario.tolerance:
            last_away = flight.steps
        return flight.steps - last_away == 96 and stands_still(flight.env.resolved_scenario())

    flight.run(has_arrived)
    return flight._info.get("is_success", not flight._info["collisions"])


def stands_still(source):
    paths = [part.waypoints for part in (*source.targets, *source.obstacles, source.bounds) if part and part.waypoints]
    return source.task == "navigate" and not source.network.outages and all(len(path) == 1 for path in paths)


@cache
def lab_flight():
    """The experiment with five Crazyflies, which is long. Tests share it, and must not change it."""
    return flockopt.fly("lab", "barrier")


def hold(env, velocity, steps):
    """Send one command for `steps` steps or until the episode ends. Returns the last observation and info."""
    action = np.zeros(env.action_space.shape, np.float32)
    action[..., : np.shape(velocity)[-1] if np.ndim(velocity) else None] = velocity
    for _ in range(steps):
        observation, _, terminated, truncated, info = env.step(action)
        if terminated or truncated:
            break
    return observation, info


def wait_for(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)


def start_cli(*arguments, cwd):
    """The flockopt command in the background, open to Ctrl-C even where the test runner ignores it."""
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "flockopt.scripts.main", *map(str, arguments)],
        cwd=cwd,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )


def arrivals(source, controller=None, seeds=1, first_seed=0):
    """For each seed, the time from which all drones stay within tolerance (NaN for never); and the contacts in all.

    A flight to still goals ends once every drone has rested on its own for two seconds.
    """
    envs = FlockVectorEnv(seeds, source, threads=1, on_collision="continue")
    policy = flockopt.make_controller(controller or default_controller(source), envs)
    observation, settled = envs.reset(seed=first_seed)[0], np.zeros(seeds)
    policy.reset(seed=first_seed)
    for step in range(1, envs.max_steps + 1):
        observation, _, _, _, info = envs.step(policy(observation))
        away, now = info["max_slot_error"] >= source.tolerance, step * envs.team.dt
        settled[away] = now
        if source.task == "navigate" and now > settled.max() + 2 and not observation["target_center_velocity"].any():
            break
    envs.close()
    return np.where(away, np.nan, settled), int(info["collisions"].sum())


def manual_script(page):
    """The page's one script that is too long a job for the test of the manual's code."""
    (script,) = re.findall(r"```py\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)
    return script
