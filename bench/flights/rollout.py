"""A recorded flight, and its file."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.envs import Contact, Scenario, State
from flockopt.envs.scenarios.loading import as_first_released
from flockopt.errors import InputError
from flockopt.files import read_arrays, write_arrays

FORMAT = 2
SERIES = ("center_error", "slot_error", "max_slot_error", "clearance", "coverage")


@dataclass(frozen=True)
class Rollout:
    """One row a control step: the action that was sent, and the state at the end of that step."""

    scenario: Scenario
    """With everything that was drawn at random written out."""
    arrays: dict[str, Array]
    """`action`, the fields of `State`, and the errors, clearance and coverage, each (T, ...)."""
    metrics: dict[str, Any]
    """As docs/benchmarks.md defines them, in metres and seconds."""
    contacts: tuple[Contact, ...] = ()
    """The first 64."""
    settings: dict[str, Any] = field(default_factory=dict)
    """The controller, the seed, the physics, whether filter and planner were on, and overrides and gains."""

    def __len__(self) -> int:
        return len(self.arrays["time"])

    def __getitem__(self, key: str) -> Array:
        return self.arrays[key]

    def state(self, step: int) -> State:
        """The ground truth at the end of control step `step`."""
        return State(**{name: self.arrays[name][step] for name in State.__annotations__})

    def save(self, path: str | Path) -> None:
        """Write a plain `.npz` file, with no pickles."""
        contacts = [vars(contact) for contact in self.contacts]
        texts = {
            "scenario": self.scenario.to_dict(),
            "metrics": self.metrics,
            "contacts": contacts,
            "settings": self.settings,
        }
        write_arrays(
            path,
            {"format": FORMAT, **{key: json.dumps(value, default=str) for key, value in texts.items()}, **self.arrays},
        )

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read a file that `save` wrote. One from flockopt 0.1.0 says how it was flown: on `ideal`, with no planner."""
        texts, names = (("scenario", "metrics", "contacts", "settings"), (*State.__annotations__, "action", *SERIES))
        stored = read_arrays(path, "rollout", FORMAT, (*texts, *names))
        try:
            keys, metrics, contacts, settings = (json.loads(str(stored[key])) for key in texts)
            if "min_clearance" not in metrics or "first_contact" not in metrics or "controller" not in settings:
                raise ValueError("its metrics or settings are incomplete")
            if stored["format"] == 1:
                keys, settings = as_first_released(keys), {**settings, "planner": False}
                keys["drones"]["airframe"] = "ideal"
            scenario, steps = Scenario.from_dict(keys), len(stored["time"])
            sizes = {"target": len(scenario.targets), "obstacle": len(scenario.obstacles)}
            for name in names:
                shape = (
                    (steps,)
                    if name in ("time", *SERIES)
                    else (steps, sizes.get(name.partition("_")[0], scenario.num_drones))
                )
                if not steps or stored[name].shape[:2] != shape or not np.isfinite(stored[name]).all():
                    raise ValueError(f"{name} does not fit the scenario, or is not finite")
            return cls(
                scenario,
                {name: stored[name] for name in names},
                metrics,
                tuple(Contact(**c) for c in contacts),
                settings,
            )
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(f"{path} is a damaged rollout: {error}") from error
