"""The sending end of a link: it rounds a message, and holds it back while it has hardly changed."""

from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.kernel import inlined, kernel
from flockopt.optim.network.coding import quantize

HEARTBEAT = 64  # rounds; the longest silence on a link that loses messages


class _Rule(NamedTuple):
    quantization: float
    threshold: float
    lossy: bool


class Transmitter:
    """Decides what each row puts on the air. A row has one channel if it broadcasts, or else one for each link.

    A message is news if one of its numbers is more than `threshold` from the last that was sent. Nobody
    acknowledges a message, so on `lossy` links news is sent in `repeats` rounds in a row, then when it is
    1, 2, 4, ... rounds old, and from then on every `HEARTBEAT` rounds.

    Attributes:
        said: (M, channels, F) the last message on each channel, as its receivers read it.
        on_air: (M, channels) the bytes that each channel sends in this round; 0 where it is silent.
    """

    def __init__(self, shape: tuple[int, ...], quantization: float, threshold: float, lossy: bool) -> None:
        self.said = np.zeros(shape)
        self.on_air = np.zeros(shape[:2], np.int64)
        self._age = np.full(shape[:2], -1)  # rounds since the news; -1 before any
        self._rule = _Rule(float(quantization), float(threshold), lossy)
        self._rounded = np.empty(shape[2])

    def forget(self, rows: Array) -> None:
        """Make the next message of `rows` news, as when they have a new listener."""
        self._age[rows] = -1

    def offer(self, message: Array, repeats: int) -> None:
        """Take this round's messages, and set `said` and `on_air`."""
        _offer(message, self._rule, repeats, self._age, self.said, self.on_air, self._rounded)


@inlined
def _is_news(message: Array, said: Array, threshold: float) -> bool:
    news = False
    for k in range(len(message)):
        news |= not abs(message[k] - said[k]) <= threshold
    return news


@inlined
def _is_repeated(age: int, repeats: int) -> bool:
    return age < repeats or age & (age - 1) == 0 or age % HEARTBEAT == 0


@kernel
def _offer(message: Array, rule: _Rule, repeats: int, age: Array, said: Array, on_air: Array, rounded: Array) -> None:
    step, threshold, lossy = rule
    for row in range(len(message)):
        for channel in range(message.shape[1]):
            for k in range(len(rounded)):
                rounded[k] = message[row, channel, k]
            length = quantize(rounded, step)
            last = said[row, channel]
            if threshold == 0 or age[row, channel] < 0 or _is_news(rounded, last, threshold):
                for k in range(len(rounded)):
                    last[k] = rounded[k]
                age[row, channel] = 0
                on_air[row, channel] = length
                continue
            age[row, channel] += 1
            repeated = lossy and _is_repeated(age[row, channel], repeats)
            on_air[row, channel] = quantize(last, step) if repeated else 0
