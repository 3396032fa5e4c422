"""The network of the learned policies, in numpy. `bench/training/networks.py` is the same in torch.

Internal: `bench` may use the names in `__all__`.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array

__all__ = ["View"]


class View(NamedTuple):
    """What the network reads of a drone and of the T things around it. Arrays or tensors."""

    own_vectors: Any  # (..., V, 3)
    own_numbers: Any
    presence: Any  # (..., T, 1) from 1 at contact to 0 for nothing
    thing_vectors: Any  # (..., T, U, 3)
    thing_numbers: Any


def layer(arrays: Mapping[str, Array], name: str, inputs: Array) -> Array:
    return inputs @ arrays[f"{name}.weights"] + arrays[f"{name}.biases"]


def deep_set(arrays: Mapping[str, Array], view: View) -> Array:
    """Every thing is encoded alike, and the sum of the codes weighs the vectors that the drone has."""
    codes = _relu(layer(arrays, "encode_2", _relu(layer(arrays, "encode_1", view.thing_numbers))))
    pooled = np.concatenate([view.own_numbers, (view.presence * codes).sum(axis=-2)], axis=-1)
    situation = _relu(layer(arrays, "situation", pooled))
    urges = layer(arrays, "urges", _relu(codes + layer(arrays, "feedback", situation)[..., None, :])) * view.presence
    own = (layer(arrays, "gains", situation)[..., None] * view.own_vectors).sum(axis=-2)
    return own + np.einsum("...tv,...tva->...a", urges, view.thing_vectors)


def _relu(values: Array) -> Array:
    return np.maximum(values, 0)
