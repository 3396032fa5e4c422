"""Flying many seeds at once: one vector environment, and one controller for all its worlds."""

import time
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.bench.flights.meter import SAMPLE_STEPS, Ending, Meter
from flockopt.bench.flights.pairing import Pairing
from flockopt.controllers import Controller, DroneController, Traffic
from flockopt.envs import FlockVectorEnv, State
from flockopt.errors import InputError

_TRAIL_POINTS = 240  # the most that are kept of an episode
_TRAIL_DRONES = 128
_RESET_STEPS = 50  # a reset costs a world about as much as this many steps
_STEP_OVERHEAD = 150  # drones; a step's Python costs about as much as the compiled work for this many


class Episode(NamedTuple):
    """What is kept of one flight of a batch."""

    metrics: dict[str, Any]
    trails: Array
    """(T, N, 3) positions along the flight, coarsely, and of a large team's first drones only."""
    end: State
    hit: int | None
    """The drone of the first contact."""
    curves: dict[str, Array]
    """Its errors over time."""


def fly_batch(pairing: Pairing, seeds: range, physics: str) -> list[Episode]:
    """Each seed's episode, as `Flight` would fly and measure it. `compute_ms` is a world's share of the batch's."""
    episodes: dict[int, Episode] = {}
    while waiting := [seed for seed in seeds if seed not in episodes]:
        episodes |= {waiting[w]: episode for w, episode in _fly_together(pairing, waiting, physics).items()}
    return [episodes[seed] for seed in seeds]


def _fly_together(pairing: Pairing, seeds: list[int], physics: str) -> dict[int, Episode]:
    """The episodes by world: all, or so many that the rest are sooner flown again in a smaller batch.

    A controller cannot give up rows in mid-flight, so a world that has ended starts again, unmeasured.
    """
    options: dict[str, Any] = pairing.env_options | {"render_mode": None}
    with closing(FlockVectorEnv(len(seeds), pairing.scenario, physics=physics, threads=1, **options)) as envs:
        policy = pairing.policy(envs)
        meter = Meter(envs.team, pairing.scenario, len(seeds), envs.max_steps)
        observation, _ = envs.reset(seed=seeds)
        policy.reset(seed=seeds[0] if seeds[-1] - seeds[0] == len(seeds) - 1 else seeds)
        meter.start(envs.state)
        trails = [envs.state.position[:, :_TRAIL_DRONES]]
        trail_steps = SAMPLE_STEPS * (envs.max_steps // SAMPLE_STEPS // _TRAIL_POINTS + 1)
        episodes: dict[int, Episode] = {}
        waste = _Waste(pairing, len(seeds), envs.max_steps)
        while len(episodes) < len(seeds) and not waste.outweighs_a_new_start(len(episodes), meter.steps):
            began = time.perf_counter()
            action = policy(observation)
            seconds = time.perf_counter() - began
            if meter.wants_state():
                meter.add_state(policy, envs.state)
            observation, *_, info = envs.step(action)
            meter.add(policy, action, seconds, info)
            if meter.steps == 1:
                _traffic(policy, meter, len(seeds))  # refused now, if at all, and not after the whole flight
            if meter.steps % SAMPLE_STEPS == 0:
                meter.sample(position := envs.state.position)
                if meter.steps % trail_steps == 0:
                    trails.append(position[:, :_TRAIL_DRONES].astype(np.float32))
            if "is_success" not in info and meter.steps < pairing.step_limit:
                continue
            info = dict.fromkeys(("is_success", "_is_success"), np.zeros(len(seeds), bool)) | info
            over = info["_is_success"] | (meter.steps >= pairing.step_limit)
            if ended := set(np.flatnonzero(over).tolist()) - set(episodes):
                episodes |= _finish(ended, envs, policy, meter, info, trails)
    return episodes


class _Waste:
    """The work that a batch has spent on worlds that have ended, in steps of one world.

    Regrouping by it made bare `barrier` in `forest`, where most flights crash early, about four times as fast.
    """

    def __init__(self, pairing: Pairing, worlds: int, max_steps: int) -> None:
        self._worlds = worlds
        self._max_steps = max_steps
        self._spent = 0
        self._takes_any_seeds = all(kind.takes_seed_lists for kind in pairing.classes)
        in_python = any(issubclass(getattr(kind, "law", kind), DroneController) for kind in pairing.classes)
        self._overhead = 0.0 if in_python else _STEP_OVERHEAD / pairing.scenario.num_drones

    def outweighs_a_new_start(self, ended: int, steps: int) -> bool:
        """Book a step. Both the waste so far and the waste to come must exceed the cost of catching up again."""
        self._spent += ended
        catching_up = (self._worlds - ended) * (_RESET_STEPS + steps) + self._overhead * steps
        return self._takes_any_seeds and min(self._spent, ended * (self._max_steps - steps)) > catching_up


def _finish(
    ended: set[int], envs: FlockVectorEnv, policy: Controller, meter: Meter, info: dict[str, Any], trails: list[Array]
) -> dict[int, Episode]:
    states = envs.state
    contacts = envs.contacts
    traffic = _traffic(policy, meter, envs.num_envs)
    episodes = {}
    for w in ended:
        state = State(**{name: value[w].copy() for name, value in vars(states).items() if value is not None})
        ending = Ending(
            state=state,
            success=bool(info["is_success"][w]),
            collisions=int(info["collisions"][w]),
            contacts=contacts[w],
            traffic=traffic[w],
            task_metrics=envs.task_metrics(w),
            resolve=partial(envs.resolved_scenario, w),
            judged=bool(info["_is_success"][w]),
        )
        metrics = meter.metrics(w, policy, ending)
        trail = np.array([*(positions[w] for positions in trails), state.position[:_TRAIL_DRONES]], np.float32)
        episodes[w] = Episode(metrics, trail, state, contacts[w][0].drone if contacts[w] else None, meter.curves(w))
    return episodes


def _traffic(policy: Controller, meter: Meter, worlds: int) -> list[Traffic]:
    if worlds == 1:
        return [policy.traffic]
    counts = policy.sent
    size = meter.team.num_drones
    if any(np.ndim(count) == 0 and count for count in counts):
        raise InputError("this controller does not count its traffic by row, so it must fly one world at a time")
    totals = [np.broadcast_to(count, worlds * size).reshape(worlds, size).sum(axis=1) for count in counts]
    return [Traffic(*row) for row in (np.column_stack(totals) / (meter.steps * size * meter.team.dt)).tolist()]
