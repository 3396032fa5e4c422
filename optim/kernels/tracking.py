"""Mixing, and one iteration of gradient tracking, compiled."""

from flockopt.arrays import Array
from flockopt.kernel import inlined, kernel

METROPOLIS, UNIFORM, GIVEN = range(3)
"""How the weights of links become those of a mixing matrix. For the first, a message ends with its sender's degree."""


@inlined
def _share(rule: int, weight: float, degree: float, own: Array, theirs: Array) -> float:
    if rule == GIVEN:
        return weight
    if rule == METROPOLIS:
        return weight / (1 + max(own[len(own) - 1], theirs[len(own) - 1]))
    return weight / (1 + degree)


@kernel
def mix(
    message: Array, values: Array, heard: Array, weight: Array, rule: int, flows: Array, column: int, gain: Array
) -> None:
    """`gain` is what averaging with the neighbours adds to `message`, (M, F).

    `flows`, (M, D, d) or empty, counts what each link has added to the d numbers from `column` on.
    """
    for i in range(len(message)):
        own = message[i]
        total = gain[i]
        total[:] = 0.0
        degree = 0.0
        for slot in range(heard.shape[1]):
            degree += weight[i, slot]
        for slot in range(heard.shape[1]):
            if heard[i, slot] and weight[i, slot] > 0:
                theirs = values[i, slot]
                share = _share(rule, weight[i, slot], degree, own, theirs)
                for k in range(len(own)):
                    total[k] += share * (theirs[k] - own[k])
                for k in range(flows.shape[2]):
                    flows[i, slot, k] += share * (theirs[column + k] - own[column + k])


@kernel
def move(x: Array, previous: Array, aim: Array, gain: Array, momentum: float, beta: float, new: Array) -> None:
    for i in range(len(x)):
        for a in range(x.shape[1]):
            new[i, a] = x[i, a] + gain[i, a] + momentum * (x[i, a] - previous[i, a]) + beta * (aim[i, a] - x[i, a])


@kernel
def track(tracker: Array, gain: Array, old: Array, new: Array, x: Array, weight: Array, message: Array) -> None:
    """Update the tracker by its `gain` and the change in the gradient, and write the next message."""
    dim = x.shape[1]
    for i in range(len(x)):
        for a in range(dim):
            tracker[i, a] += gain[i, dim + a] + new[i, a] - old[i, a]
            message[i, a] = x[i, a]
            message[i, dim + a] = tracker[i, a]
        message[i, 2 * dim] = 0.0
        for slot in range(weight.shape[1]):
            message[i, 2 * dim] += weight[i, slot]
