"""The drone's response as `dmpc` predicts it: exact over a control step, and condensed over a plan."""

import math
from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts on first use

from flockopt.arrays import Array
from flockopt.kernel import Vec, add, by_address, inlined, limit, load, scale, sub
from flockopt.team import Team

# A plan's outputs are three blocks of one vector for each step:
COMMAND, POSITION, EFFORT = range(3)  # during the step; at its end; the command less the velocity at its start


class PredictedState(NamedTuple):
    position: Vec
    velocity: Vec
    acceleration: Vec


@by_address
class ResponseModel(NamedTuple):
    """With the command u, the drone wants the acceleration (u - v) / lag and reaches it with a lag for each axis."""

    dt: float
    lag: float
    turn_lag: tuple[float, float, float]
    turn_decay: tuple[float, float, float]  # what a control step leaves of a difference in acceleration
    max_effort: float  # m/s; the largest |u - v| that the onboard loop follows
    braking_effort: float  # m/s; the part of it that braking counts on
    latency: float
    step: float  # s; of a plan
    transition: Array  # (3 axes, 3, 4) from position, velocity, acceleration and command to the state a step later
    compliance: Array  # (outputs, outputs, 3 axes) how far a unit force on one output moves another


def make_model(team: Team, steps: int, step: float, discount: float, position_weight: float) -> ResponseModel:
    """The plan's cost is the sum over k of discount^k (|command change|^2 + position_weight |position change|^2)."""
    turn_lag = (team.tilt_lag, team.tilt_lag, team.motor_lag)
    transitions = []
    compliances = []
    for turn in turn_lag:
        rates = np.diag([1.0, 1.0, 1 / (team.lag * turn)], 1)
        rates[2, 1:3] = -1 / (team.lag * turn), -1 / turn
        transition = scipy.linalg.expm(rates * step)[:3]
        state = np.zeros((3, steps))
        outputs = np.zeros((3, steps, steps))  # each as a linear function of the commands
        for k, command in enumerate(np.eye(steps)):
            outputs[COMMAND, k] = command
            outputs[EFFORT, k] = command - state[1]
            state = transition @ np.vstack([state, command])
            outputs[POSITION, k] = state[0]
        weights = np.diag(discount ** np.arange(steps, dtype=float))
        hessian = weights + position_weight * outputs[POSITION].T @ weights @ outputs[POSITION]
        flat = outputs.reshape(-1, steps)
        transitions.append(transition)
        compliances.append(flat @ np.linalg.solve(hessian, flat.T))
    compliance = np.stack(compliances, axis=-1)
    compliance[..., 2] *= not team.planar
    x, y, z = (math.exp(-team.dt / turn) for turn in turn_lag)
    efforts = (team.lag * team.max_acceleration, team.lag * min(1.25 * team.braking, team.max_acceleration))
    return ResponseModel(
        team.dt, team.lag, turn_lag, (x, y, z), *efforts, float(team.latency), step, np.array(transitions), compliance
    )


@inlined
def times(a: Vec, b: Vec) -> Vec:
    return (a[0] * b[0], a[1] * b[1], a[2] * b[2])


@inlined
def tick(model: ResponseModel, state: PredictedState, effort: Vec) -> PredictedState:
    """The state a control step later, when the command exceeds the velocity by `effort`."""
    wanted = scale(effort, 1 / model.lag)
    acceleration = add(wanted, times(model.turn_decay, sub(state.acceleration, wanted)))
    velocity = add(add(state.velocity, wanted, model.dt), times(model.turn_lag, sub(state.acceleration, acceleration)))
    return PredictedState(add(state.position, add(state.velocity, velocity), model.dt / 2), velocity, acceleration)


@inlined
def obey(model: ResponseModel, state: PredictedState, command: Vec, most: float) -> PredictedState:
    """The state after a control step of `command`, with the effort held to `most`."""
    midway = add(state.velocity, state.acceleration, model.dt / 2)
    return tick(model, state, limit(sub(command, midway), most))


@inlined
def _row(model: ResponseModel, row: int, state: PredictedState, command: Vec) -> Vec:
    result = (0.0, 0.0, 0.0)
    for column, value in enumerate((state.position, state.velocity, state.acceleration, command)):
        result = add(result, times(load(model.transition[:, row, column]), value))
    return result


@inlined
def stride(model: ResponseModel, state: PredictedState, command: Vec) -> PredictedState:
    """The state one step of a plan later."""
    return PredictedState(
        _row(model, 0, state, command), _row(model, 1, state, command), _row(model, 2, state, command)
    )


@inlined
def resting_place(model: ResponseModel, state: PredictedState) -> Vec:
    """Where the drone would come to rest under a zero command. It moves exactly at the commanded velocity."""
    return add(state.position, add(state.velocity, times(model.turn_lag, state.acceleration)), model.lag)
