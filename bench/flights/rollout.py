"""A recorded flight, and its file."""

import json
from dataclasses import MISSING, dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.bench.flights.journal import as_archive, is_journal
from flockopt.bench.flights.notebook import html_image, html_paragraph, html_table
from flockopt.bench.flights.recording import yaw_of
from flockopt.bench.flights.units import flight_rows, flight_title
from flockopt.envs import Contact, Scenario, State
from flockopt.envs.rendering.layers import Insight, Layers, Moment, by_drone, check_layers, chosen_layers
from flockopt.envs.scenarios.loading import as_first_released
from flockopt.errors import InputError
from flockopt.files import read_arrays, write_arrays
from flockopt.geometry.solids import Compound, Solid
from flockopt.team import ACTIONS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 3
SERIES = ("center_error", "slot_error", "max_slot_error", "clearance", "coverage")
_TEXTS = ("scenario", "metrics", "contacts", "settings")
_REQUIRED = (*(part.name for part in fields(State) if part.default is MISSING), "action", *SERIES)
_SHAPES: dict[str, tuple[str | int, ...]] = {  # after the time axis; a name stands for the same length everywhere
    **dict.fromkeys(("time", *SERIES), ()),
    **dict.fromkeys(("position", "velocity", "angular_velocity", "optimal_position", "goal"), ("drones", 3)),
    "target_present": ("targets",),
    **dict.fromkeys(("target_position", "target_velocity"), ("targets", 3)),
    "orientation": ("drones", 4),
    "action": ("drones", "columns"),
    "active": ("drones",),
    "yaw": ("drones",),
    "links": ("drones", "links"),
    "obstacle_position": ("obstacles", 3),
    "marks": ("marks", 8),
    "body_pose": ("bodies", 7),
}
_MAY_BE_NAN = ("optimal_position", "center_error", "slot_error", "max_slot_error", "coverage", "goal", "body_pose")


@dataclass(frozen=True, repr=False)
class Rollout:
    """One row a control step: the action that was sent, and the state at the end of that step.

    Its file is an `.npz` with `format`, the other fields as JSON text, and `arrays`, to which you may add your own.
    Over T steps, with N drones, K targets and M obstacles, these are:

    - `time`, `center_error`, `slot_error`, `max_slot_error`, `clearance`, `coverage`: (T,). The errors and
      `optimal_position` are NaN where the task has no known optimum.
    - `reference_error`, `disagreement`, `violation`: (T,), if an optimizer flew, of the iterate behind that action.
    - `position`, `velocity`, `angular_velocity`, `optimal_position`, and the controller's `goal`: (T, N, 3).
    - `action`: (T, N, 3 or 4). `orientation`: (T, N, 4), xyzw. `yaw`: (T, N), in radians from the x axis.
    - `active`: (T, N). `links`: (T, N, D).
    - `target_position`, `target_velocity`: (T, K, 3). `target_present`: (T, K). `obstacle_position`: (T, M, 3).
    - `marks`: (T, L, 8), if the task draws any.
    - `route`, `scan_points`: (S, N, P, 3), padded with NaN: the corners ahead on each planner's route, and where some
      rays of each scan ended. They are kept at every sixth step, which `route_step` and `scan_step` list.
    - `mapped`: (E, 9), an obstacle in some drone's map, to 2 cm and checked twice a second: the step from which, the
      step before which, its shape, centre and half size.
    - `occupied`: (P, 6), likewise a surface point in the map of one of the first 12 drones, one in each 0.1 m cube:
      the two steps, the drone, x, y and z.
    - `body_pose`: (T, B, 7), the position and quaternion of each link that was added to PyBullet, NaN while it is
      absent. `body_triangles`: (F, 10), a link's number and a triangle in its frame.
    """

    scenario: Scenario
    """With everything that was drawn at random written out."""
    arrays: dict[str, Array]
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

    def __contains__(self, key: str) -> bool:
        return key in self.arrays

    def state(self, step: int) -> State:
        """The ground truth at the end of control step `step`."""
        return State(**{part.name: self.arrays[part.name][step] for part in fields(State) if part.name in self})

    def insight(self, step: int) -> Insight:
        """What the pictures show beside the state: the drones' goals, routes, scans and maps after that step."""
        step %= len(self)
        scans = self._sample("scan_points", "scan_step", step)
        return Insight(
            goal=self["goal"][step] if "goal" in self else None,
            routes=self._sample("route", "route_step", step),
            mapped=self._held("mapped", step),
            coverage=float(self["coverage"][step]) if self.scenario.task.problem == "watch" else None,
            occupied=self._held("occupied", step),
            scans=None if scans is None else by_drone(scans),
            bodies=self._bodies,
        )

    def _sample(self, key: str, steps: str, step: int) -> Array | None:
        """The latest of an array that is sampled at the listed steps."""
        return self[key][max(int(np.searchsorted(self[steps], step, side="right")) - 1, 0)] if key in self else None

    def _held(self, key: str, step: int) -> Array | None:
        """The rest of those rows whose first two columns are a span of steps that holds this one."""
        return self[key][(self[key][:, 0] <= step) & (step < self[key][:, 1]), 2:] if key in self else None

    @cached_property
    def _bodies(self) -> list[Solid]:
        rows = self.arrays.get("body_triangles", np.zeros((0, 10)))
        return [Solid.of(Compound(rows[rows[:, 0] == k, 1:])) for k in np.unique(rows[:, 0])]

    def plot(self, layers: Layers = ()) -> "Figure":
        """A matplotlib figure: the paths from above, and the errors, clearance and heights over time.

        `layers` names what else to draw as it was at the end, such as `["slots", "map"]`. docs/rollouts.md lists them.
        """
        from flockopt.bench.flights.flight_figure import flight_figure
        from flockopt.envs.rendering.scenery import plan_view

        check_layers(layers, self.arrays)
        end = Moment(self.scenario, self.state(-1), self.insight(-1), dot=0.0)
        chosen = chosen_layers(layers, self.scenario, links=False)
        plan = plan_view(self.scenario, end.state, self["position"], self._bodies)
        return flight_figure(self.arrays, end, plan, chosen, self.contacts, self.settings["controller"])

    def __repr__(self) -> str:
        outcome = "success" if self.metrics["success"] else f"no success ({self.metrics.get('failure')})"
        size = f"{self.scenario.num_drones} drones, {len(self)} steps"
        return f"<Rollout: {flight_title(self.settings)}; {size}; {outcome}>"

    def _repr_html_(self) -> str:
        from flockopt.bench.flights.figures import data_url

        title = flight_title(self.settings)
        table = html_table(["metric", "value"], flight_rows(self.metrics))
        return html_paragraph(title) + html_image(data_url(self.plot()), title) + table

    def save(self, path: str | Path) -> None:
        """Write a plain `.npz` file, with no pickles."""
        if taken := [name for name in ("format", *_TEXTS) if name in self]:
            raise InputError(f"cannot write {path}: the file keeps its own {taken[0]!r}, so rename that array")
        write_arrays(path, self._entries())

    def _entries(self, with_scenario: bool = True) -> dict[str, Any]:
        """What its file holds."""
        texts = {
            **({"scenario": self.scenario.to_dict()} if with_scenario else {}),
            "metrics": self.metrics,
            "contacts": [vars(contact) for contact in self.contacts],
            "settings": self.settings,
        }
        encoded = {key: json.dumps(value, default=_plain) for key, value in texts.items()}
        return {"format": FORMAT, **encoded, **self.arrays}

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read a file that `save` wrote, or the journal of a live flight that was cut off.

        One from flockopt 0.1.0 says how it was flown: on `ideal`, with no planner.
        """
        arrays = read_arrays(
            path, "rollout", FORMAT, (*_TEXTS, *_REQUIRED), as_archive(path) if is_journal(path) else None
        )
        try:
            keys, metrics, contacts, settings = (json.loads(str(arrays.pop(key))) for key in _TEXTS)
            if "min_clearance" not in metrics or "first_contact" not in metrics or "controller" not in settings:
                raise ValueError("its metrics or settings are incomplete")
            if arrays.pop("format") == 1:
                keys = as_first_released(keys)
                keys["drones"]["airframe"] = "ideal"
                settings["planner"] = False
            scenario = Scenario.from_dict(keys)
            _check_arrays(arrays, scenario)
            arrays.setdefault("yaw", yaw_of(arrays["orientation"]))
            return cls(scenario, arrays, metrics, tuple(Contact(**contact) for contact in contacts), settings)
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(f"{path} is a damaged rollout: {error}") from error


def _plain(value: Any) -> Any:
    """What JSON keeps of a value that it does not know."""
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _check_plans(arrays: dict[str, Array], drones: int) -> None:
    for name, steps in (("route", "route_step"), ("scan_points", "scan_step")):
        if name in arrays:
            samples = len(arrays.get(steps, ()))
            shape = arrays[name].shape
            if not samples or len(shape) != 4 or (*shape[:2], shape[3]) != (samples, drones, 3):
                raise ValueError(f"{name} does not fit the scenario and {steps}")
    for name, columns in (("mapped", 9), ("occupied", 6), ("body_triangles", 10)):
        if name in arrays and arrays[name].shape[1:] != (columns,):
            raise ValueError(f"{name} does not have {columns} columns")


def _check_arrays(arrays: dict[str, Array], scenario: Scenario) -> None:
    lengths = {"steps": max(len(arrays["time"]), 1), "drones": scenario.num_drones}
    lengths["columns"] = len(ACTIONS[scenario.drones.action])
    lengths["obstacles"] = len(scenario.obstacles)
    _check_plans(arrays, scenario.num_drones)
    for name in (name for name in _SHAPES if name in arrays):
        array = arrays[name]
        axes = zip(("steps", *_SHAPES[name]), (*array.shape, 0, 0, 0), strict=False)
        shape = tuple(lengths.setdefault(axis, found) if isinstance(axis, str) else axis for axis, found in axes)
        if array.shape != shape:
            raise ValueError(f"{name} does not fit the scenario: its shape is {array.shape}, not {shape}")
        if name.startswith("target_") and "target_present" in arrays:
            array = array[arrays["target_present"].astype(bool)]
        if np.isinf(array).any() or (name not in _MAY_BE_NAN and np.isnan(array).any()):
            raise ValueError(f"{name} is not finite")
