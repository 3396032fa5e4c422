"""One reading of a log with one `columns` key: from cells to clean paths in seconds and local metres."""

import math
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.schema import MAX_COORDINATE, MAX_PATH_SPEED
from flockopt.envs.scenarios.tracks import advice, bodies, cleaning, clock
from flockopt.envs.scenarios.tracks.advice import Refusal, Remedy
from flockopt.envs.scenarios.tracks.choices import Choice, Choices
from flockopt.envs.scenarios.tracks.cleaning import Dropped
from flockopt.envs.scenarios.tracks.columns import choose, units_of
from flockopt.envs.scenarios.tracks.log import ROW, Log
from flockopt.envs.scenarios.tracks.origins import LOWEST, Origins

_GRID = 50_000.0  # no room is this many millimetres wide, so such coordinates are a map grid's
_BELOW_FLOOR = -0.05  # m; a recording of something on the floor may dip a little under it


class Request(NamedTuple):
    """What the scenario says about a file."""

    choices: Choices
    body: Any  # the id to read, or None for all
    may_jump: bool
    duration: float  # of the flight


class Reading:
    """Reads on construction. Raises `ValueError`, which is a `Refusal` if other `columns` might help."""

    def __init__(self, log: Log, request: Request, origins: Origins) -> None:
        self.notes: list[str] = []
        """What was assumed or left out."""
        self._log = log
        self._request = request
        self._choices = request.choices
        self._dropped = Dropped()
        chosen = choose(log, request.choices)
        self._columns = next(iter(chosen.values()))
        self._axes = [axis for axis in "xyz" if axis in self._columns]
        self._time = request.choices.of("t")
        """The choice of t, with any unit that was assumed."""
        if log.assumption and not {"t", "x", "y"} <= set(request.choices.given):
            self.notes.append(log.assumption)
        self.paths = bodies.part(log.table, chosen, request.choices, request.body, self.notes)
        self._drop_lost_rows()
        if self._columns["x"].in_degrees:
            self._check_degrees()
            self._localize(origins, in_degrees=True)
        self._check_order()
        self._convert_clock()
        if self._is_on_a_grid():
            self._localize(origins, in_degrees=False)
        elif log.floorless and self._heights_are_free():
            self._lower_by(self._places()[:, 2].min() - LOWEST)
        self._clean()
        self.notes += self._dropped.notes() + cleaning.gap_notes(list(self.paths.values()))
        self._note_doubts()

    def _places(self) -> Array:
        return np.concatenate([samples.table[:, 1:] for samples in self.paths.values()])

    def _speeds(self) -> Array:
        legs = [samples.legs() for samples in self.paths.values()]
        return np.concatenate([metres[seconds > 0] / seconds[seconds > 0] for seconds, metres in legs])

    def _likely_unit(self) -> str:
        if any(self._columns[axis].has_unit for axis in self._axes):
            return "m"
        speeds = self._speeds()
        height = np.median(self._places()[:, 2]) if "z" in self._axes else 0.0
        return advice.likely_unit(float(np.quantile(speeds, 0.75)) if len(speeds) else 0.0, float(height))

    def _note(self, doubt: str, remedy: Remedy) -> None:
        self.notes.append(f"{doubt}; {remedy.worded(self._choices)}")

    def _drop_lost_rows(self) -> None:
        kept = {}
        for name, samples in self.paths.items():
            empty = np.any(np.isnan(samples.table), axis=1)
            samples = self._dropped.drop(samples, empty, "empty cells, taken for lost tracking")
            ground = samples.table[:, 1:3]
            if self._log.zeros_are_lost:
                zero = np.all(samples.table[:, 1:] == 0, axis=1)
            else:  # a receiver without a fix reports zeros
                far = 1.0 if self._columns["x"].in_degrees else _GRID
                zero = ~ground.any(axis=1) & (np.abs(ground).max(axis=1) > far).any()
            samples = self._dropped.drop(samples, zero, "all zeros, taken for lost tracking")
            if len(samples.lines):
                kept[name] = samples
        if not kept:
            raise ValueError(
                f"no row has a number for each of t, {', '.join(self._axes)}; pick others with the key columns. "
                f"{self._log.table.listing()}"
            )
        self.paths = kept

    def _check_degrees(self) -> None:
        for samples in self.paths.values():
            ground = samples.table[:, 1:3]
            for k in np.flatnonzero(~(np.abs(ground) <= [360, 90]).all(axis=1))[:1]:
                scaled = {axis: Choice(str(self._columns[axis].at + 1), unit="deg", scale=1e-7) for axis in "xy"}
                flat = Choices({"t": self._time} | scaled, listed=True)  # such logs have heights in mm or cm
                remedies = [] if (ground % 1).any() else [Remedy("they count 1e-7 degrees, as in MAVLink", flat)]
                problem = f"latitude {ground[k, 1]:.12g}, longitude {ground[k, 0]:.12g} is not on Earth"
                raise Refusal(f"row {samples.lines[k]}: {problem}", remedies, "use decimal degrees")

    def _check_order(self) -> None:
        try:
            for samples in self.paths.values():
                cleaning.check_order(samples)
        except cleaning.OrderError as error:
            times = bodies.samples_of(self._log.table, self._columns).table[:, 0]
            remedies = advice.for_order(self._log, self._columns, self._choices, times)
            otherwise = "keep one row for each time, in increasing order"
            raise Refusal(str(error), remedies, otherwise, self._log.table.listing() if remedies else "") from None

    def _convert_clock(self) -> None:
        time = self._columns["t"]
        if time.has_unit or time.at == ROW or self._log.table.holds_dates(time.at):
            tick = (time.scale or 1.0) * units_of("t").get(time.unit or "", 1.0)
        else:
            tick = self._guess_tick()
        for samples in self.paths.values():
            samples.table[:, 0] /= float(f"{1 / tick:.15g}")  # dividing keeps whole seconds whole
            samples.table[:, 0] += time.offset or 0.0

    def _guess_tick(self) -> float:
        """The seconds in one tick of a clock whose unit is not given."""
        tables = [samples.table for samples in self.paths.values()]
        duration = self._request.duration
        unit, tick = clock.guess_unit(tables, duration)
        times = max((table[:, 0] for table in tables), key=np.ptp)
        if tick != 1:
            remedy = Remedy("it counts seconds", self._choices.changed(t=self._time._replace(unit="s")))
            self._note(f"gives no unit of time, so {unit} was assumed", remedy)
            self._time = self._time._replace(unit=unit)
        elif np.ptp(times) >= 100 * duration and not (times % 1).any():
            remedy = Remedy("its times are milliseconds", self._choices.changed(t=self._time._replace(unit="ms")))
            self._note(f"lasts {np.ptp(times):g} s, of which the flight covers {duration:g}", remedy)
        return tick

    def _is_on_a_grid(self) -> bool:
        """Whether the path begins far from the origin, and not because it is in millimetres."""
        distance = np.abs(self._places()[0, :2]).max()
        if distance >= _GRID or distance <= MAX_COORDINATE:
            return bool(_GRID <= distance < 1e8)
        moves = bool(self._speeds().any()) or "z" in self._axes or self._columns["x"].has_unit
        return moves and self._likely_unit() == "m"

    def _heights_are_free(self) -> bool:
        """Whether there are heights, and the scenario has not said from where they count."""
        return "z" in self._axes and self._columns["z"].offset is None

    def _localize(self, origins: Origins, in_degrees: bool) -> None:
        places = self._places()
        origin = origins.near(in_degrees, places[0, :2], places[:, 2].min() if self._heights_are_free() else None)
        for samples in self.paths.values():
            samples.table[:, 1:3] = origin.local(samples.table[:, 1:3])
        self.notes.append(origin.note())
        if origin.ground and self._heights_are_free():
            self._lower_by(origin.ground)

    def _lower_by(self, metres: float) -> None:
        for samples in self.paths.values():
            samples.table[:, 3] -= metres
        kept = Remedy("they are to stay as they are", self._choices.changed(z=self._choices.of("z")._replace(offset=0)))
        moved = f"{'lowered' if metres > 0 else 'raised'} by {abs(metres):.6g} m"
        self._note(f"has heights that do not seem to count from the ground, so they were {moved}", kept)

    def _clean(self) -> None:
        try:
            self.paths = {
                name: cleaning.clean(samples, self._request.may_jump, self._dropped)
                for name, samples in self.paths.items()
            }
        except cleaning.ScaleError as error:
            otherwise = f"keep the path within {MAX_COORDINATE:g} m and {MAX_PATH_SPEED:g} m/s"
            raise Refusal(str(error), self._rescalings(), otherwise) from None
        except cleaning.JumpError as error:
            remedy = Remedy("the path is meant to jump", self._choices, hold=True)
            raise Refusal(f"{error}; remove the row if tracking was lost there", [remedy]) from None

    def _rescalings(self) -> list[Remedy]:
        """Another unit of length if the numbers suggest one, and otherwise a slower clock."""
        if (unit := self._likely_unit()) != "m":
            return [advice.in_unit(unit, self._axes, self._choices)]
        fastest = self._speeds().max(initial=0.0)
        if not MAX_PATH_SPEED < fastest < 10 * MAX_PATH_SPEED:
            return []
        factor = math.ceil(fastest / MAX_PATH_SPEED)
        slower = self._time._replace(scale=factor * (self._time.scale or 1.0))
        return [Remedy(f"it is in metres and may take {factor} times as long", self._choices.changed(t=slower))]

    def _note_doubts(self) -> None:
        """Of paths that are valid, but probably not what the file means."""
        places = self._places()
        ground = places[:, :2]
        table = self._log.table
        in_range = np.abs(ground).max() <= 180 and np.abs(ground).max(axis=0).min() <= 90
        tiny = 0 < np.ptp(ground, axis=0).max() < 0.01 and np.abs(ground).max() > 5
        if tiny and in_range and not self._columns["x"].has_unit:
            remedy = advice.in_degrees(table, self._columns, self._choices, ground[0])
            self._note("moves less than a centimetre", remedy)
        elif "z" in self._axes and np.abs(np.median(places[:, 2])) > 50 and (unit := self._likely_unit()) != "m":
            self._note(
                f"has heights of {np.median(places[:, 2]):.3g} m", advice.in_unit(unit, self._axes, self._choices)
            )
        elif "z" in self._axes and places[:, 2].min() < _BELOW_FLOOR:
            remedy = advice.above_floor(table, self._columns, self._choices, places[:, 2])
            self._note(f"goes below the floor, to z = {places[:, 2].min():.3g}", remedy)
