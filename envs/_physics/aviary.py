"""gym-pybullet-drones' `VelocityAviary` and PID as an engine, for an independent check."""

import warnings
from typing import Any

import numpy as np

from flockopt._errors import InputError, UnavailableError
from flockopt._team import CONTROL_RATE
from flockopt._types import Array
from flockopt.envs._physics.bullet import Obstacles, read_bodies
from flockopt.envs._physics.client import silenced
from flockopt.envs._physics.contacts import detect
from flockopt.envs._physics.engine import Engine
from flockopt.envs._scene import SUBSTEPS, Scene


def aviary_class() -> Any:
    try:
        with warnings.catch_warnings(action="ignore"), silenced():
            from gym_pybullet_drones.envs.VelocityAviary import VelocityAviary
    except ImportError as error:
        raise UnavailableError(
            f"gym-pybullet-drones cannot be imported ({error}). It is not on PyPI; install it with "
            "`pip install 'setuptools<80' git+https://github.com/learnsyslab/gym-pybullet-drones`"
        ) from error
    return VelocityAviary


def make_aviary(start: Array) -> Any:
    """Their environment at our rates: 240 Hz physics, 48 Hz control."""
    aviary = aviary_class()
    with warnings.catch_warnings(action="ignore"), silenced():
        return aviary(
            num_drones=len(start), initial_xyzs=start, pyb_freq=CONTROL_RATE * SUBSTEPS, ctrl_freq=CONTROL_RATE
        )


class AviaryEngine(Engine):
    lag = 0.027 / 0.2  # their mass over their PID's horizontal velocity gain
    reaction = 0.15  # their attitude loop runs at the control rate, and overshoots

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        aviary_class()
        if scene.rules.drag or scene.rules.ground_effect or scene.rules.downwash:
            raise InputError(
                "physics 'gym-pybullet-drones' flies without wind, drag, ground effect and downwash; "
                "turn them off, or use 'pybullet' or 'fast'"
            )
        self._worlds: dict[int, tuple[Any, Obstacles]] = {}

    def reset(self, w: int) -> None:
        # A new aviary each time, because their PIDs keep their state across a reset.
        if w in self._worlds:
            self._worlds.pop(w)[0].close()
        aviary = make_aviary(self.scene.body[w, :, :3].copy())
        aviary.SPEED_LIMIT = 1.0
        obstacles = Obstacles(self.scene, w, aviary.CLIENT)
        apply_rotors, calls = aviary._physics, 0

        def before_physics_step(rpm: Array, drone: int) -> None:
            nonlocal calls
            if drone == 0:
                substep, calls = calls % SUBSTEPS, calls + 1
                if substep:
                    self._detect(w, substep)
                obstacles.move(substep)
            apply_rotors(rpm, drone)

        aviary._physics = before_physics_step
        self._worlds[w] = aviary, obstacles

    def advance(self, worlds: Array) -> None:
        for w in worlds.tolist():
            (aviary, obstacles), command = self._worlds[w], self.scene.command[w]
            obstacles.begin_step()
            aviary.step(np.column_stack([command, np.linalg.norm(command, axis=1)]))
            self._detect(w, SUBSTEPS)

    def _detect(self, w: int, substeps_done: int) -> None:
        aviary = self._worlds[w][0]
        read_bodies(aviary.DRONE_IDS.tolist(), aviary.CLIENT, self.scene.body[w])
        detect(self.scene, w, substeps_done)

    def close(self) -> None:
        while self._worlds:
            self._worlds.popitem()[1][0].close()
