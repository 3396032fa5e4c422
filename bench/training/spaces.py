"""The space of a compact observation."""

import numpy as np
from gymnasium.spaces import Box, Space

from flockopt.controllers.learned.layout import RowLayout
from flockopt.errors import InputError


class CompactSpace(Box):
    """It carries its `layout`, so a model that has been saved and loaded still says what it was trained on.

    Saved models name this class, so it must keep its module and its name.
    """

    def __init__(self, layout: RowLayout) -> None:
        super().__init__(-np.inf, np.inf, (layout.size,), np.float32)
        self.layout = layout


def layout_of(space: Space) -> RowLayout:
    if not isinstance(space, CompactSpace):
        raise InputError(
            f"from_sb3 needs a policy for the observations of drone_vec_env, not for {space!s:.80}. "
            "If it was trained on stacked frames, give it that environment too"
        )
    return space.layout
