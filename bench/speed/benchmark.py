"""The speed benchmark. docs/speed.md gives its method and its figures.

Internal: `scripts` may use the names in `__all__`.
"""

import hashlib
import statistics
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import partial
from typing import Any

import numpy as np

from flockopt.bench._versions import versions
from flockopt.bench.speed import peers
from flockopt.bench.speed.timing import on_cores, side_by_side
from flockopt.controllers import list_controllers, make_controller
from flockopt.envs import FlockVectorEnv, make_env
from flockopt.envs.batch.resources import available_cores
from flockopt.errors import PairingError, UnavailableError
from flockopt.team import CONTROL_RATE
from flockopt.threads import Threads

__all__ = ["SpeedBenchmark"]


_AVIARY = "gym-pybullet-drones"
_WORLDS = 1024
_CALM: dict[str, tuple[str, dict[str, Any]]] = {
    "calm": ("open", {"duration": 120}),
    "in wind": ("open", {"duration": 120, "wind": [1.0, 0.0], "gust": 0.3}),
    "under mocap": ("open", {"duration": 120, "preset": "mocap"}),
    "in 3-D with downwash": ("airspace", {"duration": 120, "on_collision": "continue"}),
}
_STEPS_TO_SETTLE = 600  # of the busy batch, until its worlds crash at a steady rate
_FLOWN_STEPS_A_SECOND = 50  # of `seconds`, in each pass on one core and on two
_HASHED_BYTES = 2**25
_FIRST_STEP = "import flockopt; e = flockopt.make_env(physics='fast'); e.reset(); e.step(e.action_space.sample())"


class SpeedBenchmark:
    """Each measurement runs for about `seconds` in each pass."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._report: dict[str, Any] = {"throughput": [], "controllers": [], "ratios": {}, "absent": {}}

    def run(self, progress: Callable[[float], None] = lambda share: None) -> dict[str, Any]:
        parts = [
            *(lambda c, n=n: self._single(n, c) for n in (5, 20, 100)),
            self._batches,
            self._cores,
            self._crowds,
            self._controllers,
        ]
        for done, part in enumerate(parts, 1):
            with ExitStack() as cleanup:
                part(cleanup)
            progress(done / len(parts))
        starts = []
        for _ in range(3 if self._seconds else 1):
            began = time.perf_counter()
            subprocess.run([sys.executable, "-c", _FIRST_STEP], check=True)
            starts.append(time.perf_counter() - began)
        return self._report | {
            "first_step_seconds": statistics.median(starts),
            "cores": available_cores(),
            "versions": versions(),
        }

    def _row(self, engine: str, drones: int, seconds: float, worlds: int = 1, cores: int = 1, **more: Any) -> None:
        rate = drones * worlds / CONTROL_RATE / seconds
        sizes = {"drones": drones, "worlds": worlds, "cores": cores}
        self._report["throughput"].append(
            {"engine": engine, **sizes, "step_ms": 1e3 * seconds, "drone_seconds_per_second": rate, **more}
        )

    def _single(self, drones: int, cleanup: ExitStack) -> None:
        steps = dict[str, peers.Call]()
        resets = dict[str, peers.Call]()
        for physics in ("pybullet", "fast"):
            env = cleanup.enter_context(make_env("open", physics=physics, num_drones=drones))
            steps[physics] = _cruise(env)
            resets[physics] = env.reset
        if drones == 5:
            steps["pybullet + barrier + filter"] = _fly(cleanup.enter_context(make_env("lab")), "barrier")
        try:
            steps[_AVIARY], resets[_AVIARY] = peers.velocity_aviary(drones, cleanup)
        except UnavailableError as error:
            self._report["absent"][_AVIARY] = str(error)
        step = side_by_side(steps, self._seconds)
        reset = side_by_side(resets, self._seconds / 3)
        for name, seconds in step.items():
            self._row(name, drones, seconds, reset_ms=1e3 * reset[name] if name in reset else None)
            if name.startswith("pybullet") and _AVIARY in step:
                self._report["ratios"][f"{name} over {_AVIARY}, step, {drones} drones"] = step[_AVIARY] / seconds
        if _AVIARY in reset:
            self._report["ratios"][f"pybullet over {_AVIARY}, reset, {drones} drones"] = (
                reset[_AVIARY] / reset["pybullet"]
            )

    def _batches(self, cleanup: ExitStack) -> None:
        steps = {name: _cruise(_batch(cleanup, _WORLDS, scenario, **keys)) for name, (scenario, keys) in _CALM.items()}
        steps["busy"] = busy = _Crashing(_batch(cleanup, _WORLDS, "forest"))
        steps["64"] = _cruise(_batch(cleanup, 64, "open", duration=120))
        for _ in range(round(_STEPS_TO_SETTLE * min(self._seconds / 0.2, 1.0))):
            busy()
        busy.steps = busy.resets = 0
        try:
            with on_cores(1):
                steps["crazyflow"] = peers.crazyflow(_WORLDS, 5, cleanup)
        except UnavailableError as error:
            self._report["absent"]["crazyflow"] = str(error)
        step = side_by_side(steps, self._seconds)
        ratios = self._report["ratios"]
        self._row("fast", 5, step["64"], 64)
        for name in _CALM:
            self._row("fast" if name == "calm" else f"fast, {name}", 5, step[name], _WORLDS)
        self._row("fast, busy", 5, step["busy"], _WORLDS, resets_per_step=busy.resets / busy.steps)
        ratios["cost of the busy batch over the calm one"] = step["busy"] / step["calm"]
        if "crazyflow" in step:
            self._row("crazyflow", 5, step["crazyflow"], _WORLDS)
            ratios["fast over crazyflow"] = step["crazyflow"] / step["calm"]
            ratios["fast over crazyflow, busy"] = step["crazyflow"] / step["busy"]

    def _cores(self, cleanup: ExitStack) -> None:
        cores = {"one": 1} | ({"two": 2} if available_cores() > 1 else {})
        worlds = 8 * _WORLDS if self._seconds else 64
        steps = {name: _fly(_batch(cleanup, worlds, "forest", count), "barrier") for name, count in cores.items()}
        # A virtual machine may be slow to wake its second core. Hashing shares nothing, so it shows what is to be had.
        threads = cleanup.enter_context(closing(Threads()))
        data = bytes(_HASHED_BYTES if self._seconds else 1)
        if "two" in steps:
            steps["hash on one"] = partial(_repeat, partial(_hash, data), 2)
            steps["hash on two"] = partial(threads.run, _hash, [(data,)] * 2)
            cores["hash on two"] = 2
        # A step's cost changes along the flight, so both fly the same steps in a pass, however long that takes.
        repeats = max(round(_FLOWN_STEPS_A_SECOND * self._seconds), 1)
        passes = side_by_side({name: partial(_repeat, call, repeats) for name, call in steps.items()}, 0.0, cores)
        step = {name: seconds / repeats for name, seconds in passes.items()}
        self._row("fast + barrier + filter (forest)", 5, step["one"], worlds)
        if "two" in step:
            self._row("fast + barrier + filter (forest)", 5, step["two"], worlds, 2)
            self._report["ratios"] |= {
                "fast on two cores over one": step["one"] / step["two"],
                "hashing on two cores over one, for scale": step["hash on one"] / step["hash on two"],
            }

    def _crowds(self, cleanup: ExitStack) -> None:
        steps = {}
        memory = {}
        for drones in (10, 100, 1000, 1024):  # the first only loads the kernels
            tracemalloc.start()
            env = cleanup.enter_context(make_env("crowd", physics="fast", num_drones=drones, duration=4))
            steps[str(drones)] = _fly(env, "direct")
            steps[str(drones)]()
            memory[drones] = tracemalloc.get_traced_memory()[1] / 2**20
            tracemalloc.stop()
        del steps["10"]
        step = side_by_side(steps, self._seconds)
        for name, seconds in step.items():
            self._row("fast + direct + filter (crowd)", int(name), seconds, memory_mib=memory[int(name)])
        self._report["ratios"] |= {
            "crowd of 1,024 over real time": 1 / CONTROL_RATE / step["1024"],
            "crowd of 1,000 over 100, time a step": step["1000"] / step["100"],
            "crowd of 1,000 over 100, memory": memory[1000] / memory[100],
        }

    def _controllers(self, cleanup: ExitStack) -> None:
        """Time each controller in the first of four scenarios that it flies."""
        calls = dict[str, peers.Call]()
        for scenario in ("forest", "hall", "matching", "tether"):
            env = cleanup.enter_context(make_env(scenario, physics="fast", num_drones=5))
            env.reset(seed=0)
            observation = env.step(np.zeros((5, 3), np.float32))[0]
            for name in set(list_controllers()) - set(calls):
                with suppress(PairingError):
                    calls[name] = partial(make_controller(name, env), observation)
        times = side_by_side(calls, self._seconds / 6)
        self._report["controllers"] += [
            {"controller": name, "step_ms": 1e3 * times[name]} for name in list_controllers() if name in times
        ]


def _batch(cleanup: ExitStack, worlds: int, scenario: str, threads: int = 1, **keys: Any) -> FlockVectorEnv:
    return cleanup.enter_context(closing(FlockVectorEnv(worlds, scenario, threads=threads, **keys)))


class _Crashing:
    """A step under new random actions, as in early training. Worlds that crash are reset."""

    def __init__(self, envs: FlockVectorEnv) -> None:
        self._envs = envs
        self._rng = np.random.default_rng(0)
        self.steps = self.resets = 0
        envs.reset(seed=0)

    def __call__(self) -> None:
        action = 2 * self._rng.random(self._envs.action_space.shape, np.float32) - 1
        _, _, terminated, truncated, _ = self._envs.step(action)
        self.steps = self.steps + 1
        self.resets = self.resets + int(np.count_nonzero(terminated | truncated))


def _hash(data: bytes) -> None:
    hashlib.blake2b(data)


def _repeat(call: Callable[[], object], count: int) -> None:
    for _ in range(count):
        call()


def _cruise(env: Any) -> Callable[[], object]:
    """A step under a steady command."""
    action = np.zeros(env.action_space.shape, np.float32)
    action[..., 0] = 0.1
    env.reset(seed=0)
    return lambda: env.step(action)


def _fly(env: Any, controller: str) -> Callable[[], object]:
    """A step with a controller, the planner and the filter in the loop, starting over when the episode ends."""
    policy = make_controller(controller, env)
    observation = env.reset(seed=0)[0]

    def step() -> None:
        nonlocal observation
        observation, _, terminated, truncated, _ = env.step(policy(observation))
        if not isinstance(env, FlockVectorEnv) and (terminated or truncated):
            observation = env.reset(seed=0)[0]

    return step
