"""Flying consecutive seeds at once: one vector environment, and one controller for all its worlds."""

import time
from contextlib import closing
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.bench.flights.meter import SAMPLE_STEPS, Meter
from flockopt.bench.flights.pairing import Pairing
from flockopt.controllers import Controller, Traffic
from flockopt.envs import FlockVectorEnv, Scenario, State
from flockopt.errors import InputError

_TRAIL_POINTS, _TRAIL_DRONES = 240, 128  # the most that are kept of an episode


class Episode(NamedTuple):
    """What is kept of one flight of a batch."""

    metrics: dict[str, Any]
    scenario: Scenario
    """With everything that was drawn at random written out."""
    trails: Array
    """(T, N, 3) positions along the flight, coarsely, and of a large team's first drones only."""
    end: State
    hit: int | None
    """The drone of the first contact."""


def fly_batch(pairing: Pairing, seeds: range, physics: str) -> list[Episode]:
    """Each seed's episode, as `Flight` would fly and measure it. `compute_ms` is a world's share of the batch's."""
    with closing(FlockVectorEnv(len(seeds), pairing.scenario, physics=physics, threads=1)) as envs:
        policy, meter = pairing.policy(envs.team), Meter(envs.team, len(seeds), envs.max_steps)
        observation, _ = envs.reset(seed=seeds.start)
        policy.reset(seed=seeds.start)
        meter.start(position := envs.state.position)
        trails, stride = (
            [position[:, :_TRAIL_DRONES]],
            SAMPLE_STEPS * (envs.max_steps // SAMPLE_STEPS // _TRAIL_POINTS + 1),
        )
        episodes: dict[int, Episode] = {}
        while len(episodes) < len(seeds):  # a world that has ended starts again, unmeasured
            began = time.perf_counter()
            action = policy(observation)
            seconds = time.perf_counter() - began
            observation, _, terminated, truncated, info = envs.step(action)
            meter.add(policy, action, seconds, info)
            if meter.steps == 1:
                _traffic(policy, meter, len(seeds))  # refused now, if at all, and not after the whole flight
            if meter.steps % SAMPLE_STEPS == 0:
                meter.sample(position := envs.state.position)
                if meter.steps % stride == 0:
                    trails.append(position[:, :_TRAIL_DRONES].astype(np.float32))
            if "is_success" in info and (ended := set(np.flatnonzero(terminated | truncated).tolist()) - set(episodes)):
                states, contacts, traffic = envs.state, envs.contacts, _traffic(policy, meter, len(seeds))
                paths = np.stack([*trails, states.position[:, :_TRAIL_DRONES]], axis=1)
                for w in ended:
                    state = State(*(getattr(states, field.name)[w].copy() for field in fields(State)))
                    scenario, own = (
                        envs.resolved_scenario(w),
                        {key: info[key][w] for key in ("is_success", "collisions")},
                    )
                    metrics = meter.metrics(w, policy, traffic[w], scenario, state, own, contacts[w])
                    hit = contacts[w][0].drone if contacts[w] else None
                    episodes[w] = Episode(metrics, scenario, paths[w].copy(), state, hit)
    return [episodes[w] for w in range(len(seeds))]


def _traffic(policy: Controller, meter: Meter, worlds: int) -> list[Traffic]:
    if worlds == 1:
        return [policy.traffic]
    counts = policy.sent
    if any(np.ndim(count) == 0 and count for count in counts):
        raise InputError(
            f"{type(policy).__name__} does not count its traffic by row, so it must fly one world at a time"
        )
    size = meter.team.num_drones
    totals = [np.broadcast_to(count, worlds * size).reshape(worlds, size).sum(axis=1) for count in counts]
    return [Traffic(*row) for row in (np.column_stack(totals) / (meter.steps * size * meter.team.dt)).tolist()]
