"""What a sensor must say of itself."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from flockopt.envs.contract import hooks
from flockopt.envs.contract.batch import Batch
from flockopt.envs.state import State
from flockopt.extensible import Extensible
from flockopt.observation import Key
from flockopt.team import Team


class Sensor(Extensible):
    """Adds keys to every drone's row of the observation. Define `keys`, and `sense` or `sense_batch`.

    Give it to an environment as `sensors=[...]`, or list it in a task's `sensors`. The environment works
    on a copy, whose `team` it sets.
    """

    thread_safe: ClassVar[bool] = False
    """True if `sense_batch` may run on several threads at once, for different worlds."""
    team: Team

    def keys(self) -> Mapping[str, tuple[int, ...] | Key]:
        """Each key's name, and the shape of one drone's row. A `Key` also gives a type other than float32."""
        raise NotImplementedError(f"{type(self).__name__} must define keys(self)")

    def sense(self, state: State, rng: np.random.Generator) -> Mapping[str, ArrayLike]:
        """Each key's value in one world, with a row for each drone. Draw any noise from `rng`."""
        raise NotImplementedError("define sense(self, state, rng), or sense_batch")

    def sense_batch(self, batch: Batch) -> None:
        """Fill in this sensor's keys of `batch.obs`, for `batch.worlds`. Override it to sense all worlds at once."""
        keys = hooks.declared_keys(self)
        stream: Any = [ord(letter) for letter in "".join(keys)]  # so that two sensors draw different noise
        for w in batch.worlds.tolist():
            state = batch.state(w)
            rng = np.random.default_rng([int(batch.key[w]), int(batch.sim.step[w]), *stream])
            hooks.write_keys(self, "sense", state.time, hooks.call(self, "sense", state, rng), keys, batch.obs, w)
