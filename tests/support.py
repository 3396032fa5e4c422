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


def arrivals(source, controller=None, seeds=1, first_seed=0, worlds=None):
    """For each seed, the time from which all drones stay within tolerance (NaN for never); and the contacts in all.

    A flight to still goals ends once every drone has rested on its own for two seconds. The next seed then takes its
    place among the `worlds` that fly at once, so that one long flight does not keep all the others in the air.
    """
    return _arrivals([source] * seeds, controller, list(range(first_seed, first_seed + seeds)), worlds or seeds)


def arrivals_in(sources, controller=None, worlds=10):
    """`arrivals` for one flight of each of several scenarios that differ only in obstacles, starts and goals."""
    most = max(len(source.obstacles) for source in sources)
    far = [{"shape": "cylinder", "center": [200, 0], "radius": 0.1}]  # a batch has as many in every world
    keys = [source.to_dict() for source in sources]
    padded = [flockopt.Scenario.from_dict(own | {"obstacles": (own["obstacles"] + far * most)[:most]}) for own in keys]
    assert all(own.conditions == padded[0].conditions and own.duration == padded[0].duration for own in padded)
    return _arrivals(padded, controller, [0] * len(padded), worlds)


def _arrivals(sources, controller, seeds, worlds):
    count, worlds = len(seeds), min(worlds, len(seeds))
    envs = FlockVectorEnv(worlds, sources[0], threads=1, on_collision="continue")
    policy = flockopt.make_controller(controller or default_controller(sources[0]), envs)
    observation = envs.reset(seed=seeds[:worlds])[0]
    policy.reset(seed=seeds[0])
    times, contacts = np.full(count, np.nan), 0
    flight, settled, due = np.arange(worlds), np.zeros(worlds), range(worlds)
    while flight.min() < count:
        for world in due:
            if sources[flight[world]] is not sources[flight[world] - 1]:
                envs._worlds.scenario = flockopt.load_scenario(sources[flight[world]], on_collision="continue")
            only = {"reset_mask": np.arange(worlds) == world}
            observation = envs.reset(seed=[seeds[flight[world]]] * worlds, options=only)[0]
        observation, _, terminated, truncated, info = envs.step(policy(observation))
        away, now = info["max_slot_error"] >= sources[0].tolerance, observation["time"][:, 0]
        settled[away] = now[away]
        ended = terminated | truncated
        if sources[0].task == "navigate":
            ended |= (now > settled + 2) & ~observation["target_center_velocity"].any(axis=(1, 2))
        due = []
        for world in np.flatnonzero(ended & (flight < count)):
            times[flight[world]] = np.nan if away[world] else settled[world]
            contacts += int(info["collisions"][world])
            flight[world], settled[world] = flight.max() + 1, 0.0
            due += [world] * int(flight[world] < count)
    envs.close()
    return times, contacts


def manual_script(page):
    """The page's one script that is too long a job for the test of the manual's code."""
    (script,) = re.findall(r"```py\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)
    return script
