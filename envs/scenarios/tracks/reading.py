"""Reading a log: from cells to clean paths in seconds and local metres."""

import math
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.schema import MAX_COORDINATE
from flockopt.envs.scenarios.tracks import bodies, cleaning, clock
from flockopt.envs.scenarios.tracks.choices import Choices
from flockopt.envs.scenarios.tracks.cleaning import UNITS, Dropped
from flockopt.envs.scenarios.tracks.columns import choose, units_of
from flockopt.envs.scenarios.tracks.log import ROW, Log
from flockopt.envs.scenarios.tracks.origins import LOWEST, Origins

_GRID = 50_000.0  # no room is this many millimetres wide, so such coordinates are a map grid's
_USUAL = (0.5, 1.0)  # a body's speed in m/s, and its height in m
_BELOW_FLOOR = -0.05  # m; a recording of something on the floor may dip a little under it


class Request(NamedTuple):
    """What the scenario says about a file."""

    choices: Choices
    body: Any  # the id to read, or None for all
    may_jump: bool
    duration: float  # of the flight


class Reading:
    """Reads on construction. Raises `ValueError`."""

    def __init__(self, log: Log, request: Request, origins: Origins) -> None:
        self.notes: list[str] = []
        """What was assumed or left out."""
        self._log = log
        self._request = request
        self._dropped = Dropped()
        chosen = choose(log, request.choices)
        self._columns = next(iter(chosen.values()))
        self._axes = [axis for axis in "xyz" if axis in self._columns]
        if log.assumption and not request.choices.complete:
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
        self.paths = {name: cleaning.clean(own, request.may_jump, self._dropped) for name, own in self.paths.items()}
        self.notes += self._dropped.notes() + cleaning.gap_notes(list(self.paths.values()))
        self._note_doubts()

    def _places(self) -> Array:
        return np.concatenate([samples.table[:, 1:] for samples in self.paths.values()])

    def _speeds(self) -> Array:
        legs = [samples.legs() for samples in self.paths.values()]
        return np.concatenate([metres[seconds > 0] / seconds[seconds > 0] for seconds, metres in legs])

    def _looks_like_metres(self) -> bool:
        """Whether its typical speed and height are more usual in metres than they would be in centimetres."""
        if any(self._columns[axis].has_unit for axis in self._axes):
            return True
        speeds = self._speeds()
        speed = np.quantile(speeds, 0.75) if len(speeds) else 0.0
        height = abs(np.median(self._places()[:, 2])) if "z" in self._axes else 0.0
        sizes = [math.log(value / usual) for value, usual in zip((speed, height), _USUAL, strict=True) if value > 0]
        return not sum(map(abs, sizes)) > sum(abs(size - math.log(100)) for size in sizes)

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
                raise ValueError(
                    f"row {samples.lines[k]}: latitude {ground[k, 1]:.12g}, longitude {ground[k, 0]:.12g} is not on "
                    'Earth; use decimal degrees, or scale them in the key columns, as "COLUMN (deg) * FACTOR"'
                )

    def _check_order(self) -> None:
        try:
            for samples in self.paths.values():
                cleaning.check_order(samples)
        except ValueError as error:
            raise ValueError(
                f"{error}; keep one row for each time, in increasing order, or say in the key columns which is t, "
                f"and which is the id of each path. {self._log.table.listing()}"
            ) from None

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
            self.notes.append(
                f'gives no unit of time, so {unit} was assumed; give it in the key columns, as "t (UNIT)"'
            )
        elif np.ptp(times) >= 100 * duration and not (times % 1).any():
            self.notes.append(f"lasts {np.ptp(times):g} s, of which the flight covers {duration:g}; {UNITS}")
        return tick

    def _is_on_a_grid(self) -> bool:
        """Whether the path begins far from the origin, and not because it is in millimetres."""
        distance = np.abs(self._places()[0, :2]).max()
        if distance >= _GRID or distance <= MAX_COORDINATE:
            return bool(_GRID <= distance < 1e8)
        moves = bool(self._speeds().any()) or "z" in self._axes or self._columns["x"].has_unit
        return moves and self._looks_like_metres()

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
        self.notes.append(
            f"has heights that do not seem to count from the ground, so they were "
            f"{'lowered' if metres > 0 else 'raised'} by {abs(metres):.6g} m; "
            'to keep them, write z = "z + 0" in the key columns'
        )

    def _note_doubts(self) -> None:
        """Of paths that are valid, but probably not what the file means."""
        places = self._places()
        ground = places[:, :2]
        in_range = np.abs(ground).max() <= 180 and np.abs(ground).max(axis=0).min() <= 90
        tiny = 0 < np.ptp(ground, axis=0).max() < 0.01 and np.abs(ground).max() > 5
        if tiny and in_range and not self._columns["x"].has_unit:
            self.notes.append('moves less than a centimetre; in the key columns, "COLUMN (deg)" reads degrees')
        elif "z" in self._axes and np.abs(np.median(places[:, 2])) > 50 and not self._looks_like_metres():
            self.notes.append(f"has heights of {np.median(places[:, 2]):.3g} m; {UNITS}")
        elif "z" in self._axes and places[:, 2].min() < _BELOW_FLOOR:
            self.notes.append(
                f"goes below the floor, to z = {places[:, 2].min():.3g}; in the key columns, "
                'y = "-y" and z = "-z" turn it over, and z = "z + HEIGHT" raises it'
            )
