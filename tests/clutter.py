"""Random clutter, for the property that nothing which stands still is touched."""

import numpy as np
from support import scenario


def clutter(seed):
    """Thin poles, a dense row of pillars and boxes, between a start and a goal. Odd seeds turn the boxes."""
    rng = np.random.default_rng(seed)

    def place():
        return rng.uniform([1, -1.5], [5, 1.5]).tolist()

    poles = [{"shape": "cylinder", "center": place(), "radius": rng.uniform(0.01, 0.04)} for _ in range(25)]
    row = place() + np.outer(np.arange(-4, 5), rng.uniform(-0.1, 0.1, 2))
    pillars = [{"shape": "cylinder", "center": center, "radius": 0.1} for center in row.tolist()]
    turn = [{"yaw": rng.uniform(0, 180)} if seed % 2 else {} for _ in range(5)]
    boxes = [{"shape": "box", "center": place(), "size": rng.uniform(0.05, 0.6, 2).tolist(), **yaw} for yaw in turn]
    return scenario([[0, 0]], [[6, 0]], obstacles=poles + pillars + boxes, duration=15)
