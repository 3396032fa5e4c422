"""How many rounds a team's radio allows, and the runner that keeps to them."""

import math
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.radio import Channel
from flockopt.controllers.contract import refuse_silence
from flockopt.optim.contract import Algorithm, Step
from flockopt.optim.network.links import patience, unreliability
from flockopt.optim.runner import Runner
from flockopt.team import Team


def paced_rounds(team: Team, floats: int) -> float:
    """The mean number of rounds a step for a drone that sends `floats` numbers in each; it may be below one."""
    refuse_silence(team)
    return team.rounds_per_step(floats)


def ideal_links(team: Team) -> bool:
    return not (team.delay or team.loss or team.wall_loss)


def nearly_ideal_links(team: Team) -> bool:
    return unreliability(team.delay / team.dt * team.rounds, team.loss + team.wall_loss) < 1


def delay_in_rounds(team: Team, rounds: float) -> int:
    return round(team.delay / team.dt * rounds)


def iteration_time(team: Team, rounds: float) -> float:
    """Seconds between the iterations of a synchronous algorithm that gets `rounds` a step."""
    return team.dt / rounds * patience(delay_in_rounds(team, rounds), team.loss)


def make_runner(
    team: Team,
    algorithm: Algorithm,
    channel: Channel,
    obs: Observation,
    x: Array,
    local: Any,
    threshold: float = 0.0,
    substeps: int = 1,
) -> Runner:
    """A runner over the team's links. Under a bandwidth, a trial message shows how many rounds fit.

    A message is sent only when it has changed by `threshold`. The runner takes `substeps` steps in a control step.
    """
    senders = obs["link_id"]
    allowed = algorithm.rounds(team.rounds)
    limited = team.bandwidth is not None and not team.silent
    if team.silent:  # only a method whose drones need nothing from each other gets here
        senders = np.full_like(senders, -1)

    def runner(rounds: float) -> Runner:
        delay = delay_in_rounds(team, rounds * substeps)
        network = channel.open_network(senders.shape[1], rounds, delay, threshold)
        inbox = network.inbox
        if limited:  # a message's size must not depend on the rounds
            inbox.reliable = ideal_links(team)
        inbox.steady = inbox.reliable and rounds >= 1 and not team.outages and team.edges is not None
        network.connect(senders)
        return Runner(algorithm, network, x, local, team.dt / substeps)

    if not (limited and allowed):
        return runner(allowed)
    trial = runner(1)
    step = Step(local, trial.network.inbox, trial.dt)
    algorithm.begin(trial.state, step)
    floats = math.prod(trial.message(step).shape[1:])
    fitting = channel.allowance / floats if floats else math.inf
    return runner(min(fitting, team.rounds, allowed * substeps) / substeps)
