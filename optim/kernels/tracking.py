"""One iteration of gradient tracking, compiled."""

from flockopt.arrays import Array
from flockopt.kernel import kernel


@kernel
def mix(
    message: Array, values: Array, heard: Array, weight: Array, metropolis: bool, flows: Array, gain: Array
) -> None:
    """`gain` is what averaging with the neighbours adds to `message`, (M, F).

    With `metropolis` weights a message ends with its sender's degree. `flows`, (M, D, d) or empty, counts
    what each link has added to columns d to 2 d.
    """
    width, dim = message.shape[1], flows.shape[2]
    for i in range(len(message)):
        own, total, degree = message[i], gain[i], 0.0
        total[:] = 0.0
        for slot in range(heard.shape[1]):
            degree += weight[i, slot]
        for slot in range(heard.shape[1]):
            if heard[i, slot] and weight[i, slot] > 0:
                theirs = values[i, slot]
                share = weight[i, slot] / (1 + (max(own[width - 1], theirs[width - 1]) if metropolis else degree))
                for k in range(width):
                    total[k] += share * (theirs[k] - own[k])
                for k in range(dim):
                    flows[i, slot, k] += share * (theirs[dim + k] - own[dim + k])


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
            message[i, a], message[i, dim + a] = x[i, a], tracker[i, a]
        message[i, 2 * dim] = 0.0
        for slot in range(weight.shape[1]):
            message[i, 2 * dim] += weight[i, slot]
