"""Flying one episode, and measuring it.

Internal: `live` and `scripts` may use the names in `__all__`.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.bench.flights.meter import SAMPLE_STEPS, Ending, Meter
from flockopt.bench.flights.pairing import Pairing, controller_name, has_planner
from flockopt.bench.flights.planner_log import PlannerLog, insight_of
from flockopt.bench.flights.recording import Recording, body_arrays, with_tracks
from flockopt.bench.flights.rollout import SERIES, Rollout
from flockopt.controllers import Controller
from flockopt.controllers.assembly.mixed import Controllers
from flockopt.envs import FlockEnv
from flockopt.envs.rendering.layers import Insight
from flockopt.envs.scenarios.loading import ScenarioLike
from flockopt.errors import InputError

__all__ = ["Flight"]


class Flight:
    """An episode that is ready to fly. Making one checks every name and setting."""

    def __init__(
        self,
        scenario: ScenarioLike,
        controller: Controllers | None,
        *,
        seed: int,
        physics: str,
        safety: bool,
        settings: dict[str, Any],
        record: bool = True,
        render_mode: str | None = None,
        planner: bool | None = None,
    ) -> None:
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise InputError(f"the seed must be a whole number of zero or more, not {seed!r}")
        pairing = Pairing(scenario, controller, safety, planner, settings)
        options: dict[str, Any] = {"render_mode": render_mode} | pairing.env_options
        self.env = FlockEnv(pairing.scenario, physics=physics, **options)
        self._step_limit = pairing.step_limit
        try:
            self.policy: Controller = pairing.policy(self.env)
            self._recording = Recording(self.env) if record else None
        except BaseException:
            self.env.close()
            raise
        self.settings: dict[str, Any] = {
            "controller": controller_name(pairing.controller),
            "seed": int(seed),
            "physics": physics,
            "safety": safety,
            "planner": has_planner(pairing.controller, safety, planner),
            "settings": settings | _names_of_code(settings, pairing),
        }
        self._meter = Meter(self.env.team, self.env.scenario, 1, self.env.max_steps, 1 if record else SAMPLE_STEPS)
        self._planner_log = PlannerLog(self.policy)
        self._info: dict[str, Any] = {}
        self._observation: Observation = {}

    @property
    def steps(self) -> int:
        """How many control steps have been flown."""
        return self._meter.steps

    def run(self, after_step: Callable[[], bool | None] | None = None) -> None:
        """Fly to the end, or until `after_step` returns True. What was flown stays readable after an error."""
        env = self.env
        policy = self.policy
        meter = self._meter
        seed = self.settings["seed"]
        try:
            observation, _ = env.reset(seed=seed)
            policy.reset(seed=seed)
            meter.start(state := env.state)
            while "is_success" not in self._info and meter.steps < self._step_limit:
                began = time.perf_counter()
                action = policy(observation)
                seconds = time.perf_counter() - began
                if meter.wants_state():
                    meter.add_state(policy, state)
                observation, _, _, _, self._info = env.step(action)
                self._observation = observation
                if (meter.steps + 1) % meter.solver.period == 0:  # in every step of a recording
                    state = env.state
                if self._recording:
                    shown = with_tracks(state, policy.target_estimates()) if env.team.camera else state
                    self._recording.add(meter.steps, shown, policy.last_goal())
                    self._planner_log.add(meter.steps, observation)
                meter.add(policy, action, seconds, self._info)
                if meter.steps % SAMPLE_STEPS == 0:
                    meter.sample(state.position)
                if after_step and after_step():
                    break
        finally:
            env.close()

    def metrics(self) -> dict[str, Any]:
        """docs/benchmarks.md defines each."""
        env = self.env
        ending = Ending(
            state=env.state,
            success=bool(self._info.get("is_success", False)),
            collisions=int(self._info["collisions"]),
            contacts=env.contacts,
            traffic=self.policy.traffic,
            task_metrics=env.task_metrics(),
            resolve=env.resolved_scenario,
            judged="is_success" in self._info,
        )
        return self._meter.metrics(0, self.policy, ending)

    def insight(self) -> Insight:
        """What a picture can show of the last step, beside the state."""
        return insight_of(self.policy, self._observation, self._info["coverage"], self.env.bodies)

    def so_far(self) -> Rollout:
        """The recorded steps, with those metrics that need no user's code and no search. Any thread may ask."""
        env, info = self.env, self._info
        rollout = Rollout(env.resolved_scenario(), self._rows(), {}, env.contacts, self.settings)
        ending = Ending(
            state=rollout.state(-1),
            success=bool(info.get("is_success", False)),
            collisions=int(info["collisions"]),
            contacts=rollout.contacts,
            traffic=self.policy.traffic,
            task_metrics={},
            resolve=None,
            judged="is_success" in info,
        )
        return replace(rollout, metrics=self._meter.metrics(0, self.policy, ending))

    def _rows(self) -> dict[str, Array]:
        steps = self.steps
        arrays = dict(zip(SERIES, self._meter.series[..., 0].T, strict=True))
        arrays |= self._meter.solver.curves(0, self.steps)
        if self._recording:
            arrays = self._recording.arrays | arrays
        return {key: array[:steps] for key, array in arrays.items()}

    def rollout(self) -> Rollout:
        arrays = self._rows()
        arrays |= self._planner_log.arrays(self.steps) | body_arrays(self.env.bodies)
        return Rollout(self.env.resolved_scenario(), arrays, self.metrics(), self.env.contacts, self.settings)


def _names_of_code(settings: dict[str, Any], pairing: Pairing) -> dict[str, Any]:
    """A rollout's file keeps the names of the user's task, sensors and reward."""

    def name(code: Any) -> str:
        return code if isinstance(code, str) else getattr(code, "__name__", type(code).__name__)

    names: dict[str, Any] = {"task": str(pairing.scenario.task)} if "task" in settings else {}
    if sensors := pairing.env_options.get("sensors"):
        names["sensors"] = list(map(name, sensors))
    if reward := pairing.env_options.get("reward"):
        names["reward"] = name(reward)
    return names


def fly(
    scenario: ScenarioLike = "lab",
    controller: Controllers | None = None,
    *,
    seed: int = 0,
    physics: str = "pybullet",
    safety: bool = True,
    planner: bool | None = None,
    **settings: Any,
) -> Rollout:
    """Fly one episode and record it.

    `scenario` is a name, a path or a `Scenario`, and `controller` defaults to the scenario's.
    A list of controllers is repeated along the team. `seed` draws the layout, the noise and the lost messages, and
    `physics` names the engine. `safety` adds the filter and `planner` the routing; with None, the planner is on
    whenever the filter is.
    Further keywords are those of `make_env`, such as `sensors`, `reward`, `task` and the scenario's settings, or
    failing that the task's own settings or the controller's gains. A `reward` is summed into the metric `return`.
    `safety.<gain>` and `planner.<gain>` go to those two.
    """
    flight = Flight(scenario, controller, seed=seed, physics=physics, safety=safety, settings=settings, planner=planner)
    flight.run()
    return flight.rollout()
