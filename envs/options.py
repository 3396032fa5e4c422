"""What a user may change for one episode: `reset(options=...)`, and the goal given to `set_target`.

Internal: `bench` may use the names in `__all__`.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.envs._spec import plain_data
from flockopt.envs.batch.worlds import Worlds
from flockopt.envs.scenarios.layout import target_bodies
from flockopt.envs.scenarios.loading import load_scenario
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.envs.scenarios.schema import MAX_COORDINATE, MAX_PATH_SPEED
from flockopt.errors import InputError, ScenarioError, unknown

__all__ = ["checked_options", "world_scenarios"]

OPTIONS = ("start", "targets")
_LEVEL = 0.01  # m; heights closer than this are the same


def checked_options(options: Mapping[str, Any] | None, valid: tuple[str, ...] = OPTIONS) -> dict[str, Any]:
    """The options that have a value, as plain data."""
    if options is not None and not isinstance(options, Mapping):
        raise InputError(f"options must be a dict with keys among {', '.join(valid)}, not {type(options).__name__}")
    for key in options or ():
        if key not in valid:
            raise InputError(unknown("reset option", key, valid))
    return {key: plain_data(value) for key, value in (options or {}).items() if value is not None}


def episode_scenario(worlds: Worlds, options: dict[str, Any]) -> Scenario:
    """The scenario with these `start` and `targets`. The team stays as it is, since controllers were built for it."""
    scenario = worlds.scenario
    if not options:
        return scenario
    overrides: dict[str, Any] = {"planar": scenario.planar, "altitude": scenario.altitude}
    if "start" in options:
        if not isinstance(start := options["start"], list) or len(start) != scenario.num_drones:
            raise InputError(f"options['start'] must hold a point for each of the {scenario.num_drones} drones")
        overrides["start"] = start
    else:
        overrides["num_drones"] = scenario.num_drones
    if "targets" in options:
        targets = options["targets"]
        count = worlds.episode.target.shape[1]
        if not isinstance(targets, list) or len(targets) not in (1, count) or _depth(targets) == 1:
            raise InputError(
                f"options['targets'] must hold a point [x, y, z] or rows [t, x, y, z] for each of the {count} "
                "targets, or a list of one for all of them"
            )
        tables = [_target_table(target) for target in targets] * (count // len(targets))
        for k, solid in target_bodies(scenario).items():
            tables[k] = {key: value for key, value in solid.scenario_keys().items() if key != "shape"} | tables[k]
        overrides["targets"] = tables
    try:
        return load_scenario(scenario, **overrides)
    except ScenarioError as error:
        raise ScenarioError(f"reset options: {error}") from None


def world_scenarios(worlds: Worlds, options: dict[str, Any], chosen: list[int]) -> dict[int, Scenario]:
    """`episode_scenario` for the chosen worlds of a batch. An option may have a leading world axis."""
    own = [key for key, value in options.items() if _has_world_axis(key, value)]
    if not own:
        return dict.fromkeys(chosen, episode_scenario(worlds, options))
    for key in own:
        if len(options[key]) != worlds.count:
            raise InputError(f"options[{key!r}] has {len(options[key])} entries for {worlds.count} worlds")
    return {w: episode_scenario(worlds, options | {key: options[key][w] for key in own}) for w in chosen}


def set_target(worlds: Worlds, k: int, position: Any, velocity: Any, chosen: range) -> None:
    """Take target `k` of the chosen worlds off its path: to one point for all of them, or to one each."""
    worlds.require_flying("set_target")
    count = worlds.episode.target.shape[1]
    if isinstance(k, bool) or not isinstance(k, int | np.integer) or not 0 <= k < count:
        raise InputError(f"target {k!r} does not exist; targets are numbered 0 to {count - 1}")
    given = _vectors("position", position, len(chosen))
    if not (np.abs(given) <= MAX_COORDINATE).all():
        raise InputError(f"a target's coordinates must be finite, and within {MAX_COORDINATE:g} m of the origin")
    if velocity is not None:
        velocity = _vectors("velocity", velocity, len(chosen))
        if not (np.linalg.norm(velocity, axis=-1) <= MAX_PATH_SPEED).all():
            raise InputError(f"a target's velocity must be finite, and at most {MAX_PATH_SPEED:g} m/s")
        velocity = np.pad(np.atleast_2d(velocity), ((0, 0), (0, 3 - velocity.shape[-1])))
    before = worlds.episode.target[chosen, k, :3]
    points = before.copy()
    points[:, : given.shape[-1]] = given
    _warn_of_heights(
        worlds.scenario, k, points[:, 2], np.column_stack([before[:, 2], worlds.episode.start[chosen, :, 2]])
    )
    worlds.batch().move_targets((np.array(chosen), k), points, velocity)


def _vectors(name: str, value: Any, worlds: int) -> Array:
    try:
        given = np.array(value, float, ndmin=1)
    except (TypeError, ValueError):
        given = np.zeros(0)
    if given.shape[-1] not in (2, 3) or given.shape[:-1] not in ((), (worlds,)):
        each = f", or one such row for each of the {worlds} worlds" if worlds > 1 else ""
        raise InputError(f"a target's {name} must be [x, y, z] or [x, y]{each}")
    return given


def _warn_of_heights(scenario: Scenario, k: int, heights: Array, known: Array) -> None:
    """`known` holds each world's heights that ask for nothing new: the target's last, and those of the drones."""
    if (heights < 0).any():
        warnings.warn(f"set_target: target {k} is below the floor; z must point up", stacklevel=4)
    elif scenario.planar and (np.abs(heights[:, None] - known).min(axis=1) > _LEVEL).any():
        warnings.warn(
            f"set_target: the new height of target {k} is ignored, because the drones hold their starting heights; "
            "make the environment with planar=False to fly to it",
            stacklevel=4,
        )


def _depth(value: Any) -> int:
    """How many lists enclose the first number. A table stands for a point."""
    if isinstance(value, list):
        return 1 + (_depth(value[0]) if value else 0)
    return int(isinstance(value, dict))


def _is_rows(value: Any) -> bool:
    return _depth(value) == 2 and isinstance(value[0], list) and len(value[0]) == 4


def _has_world_axis(key: str, value: Any) -> bool:
    return _depth(value) > 2 and not (key == "targets" and _is_rows(value[0]))


def _target_table(target: Any) -> dict[str, Any]:
    if isinstance(target, dict) and "pattern" not in target:
        return target
    if _is_rows(target):
        return {"waypoints": target}
    if isinstance(target, list) and _depth(target) == 1 and len(target) in (2, 3):
        return {"waypoints": [[0.0, *target]]}
    raise InputError(
        "each of options['targets'] must be a point [x, y, z], rows [t, x, y, z] or a table with waypoints, "
        f"not {str(target)[:60]}"
    )
