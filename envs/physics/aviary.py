"""gym-pybullet-drones' `VelocityAviary` and PID as an engine, for an independent check.

Internal: `bench` may use the names in `__all__`.
"""

import itertools
import warnings
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.airframe import IDEAL, response
from flockopt.envs.physics.bullet import read_bodies
from flockopt.envs.physics.client import silenced
from flockopt.envs.physics.contacts import detect
from flockopt.envs.physics.engine import Engine
from flockopt.envs.physics.scenery import Scenery
from flockopt.envs.records import SUBSTEPS, SimState
from flockopt.errors import InputError, UnavailableError
from flockopt.geometry.scene import Scene
from flockopt.team import CONTROL_RATE

if TYPE_CHECKING:
    from flockopt.envs.scenarios.schema import Drones

__all__ = ["make_aviary"]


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
    bytes_per_world = 30_000_000

    @classmethod
    def responses(cls, drones: "Drones", planar: bool) -> list[dict[str, float]]:
        if drones.action != "velocity" or drones.autopilot == "firmware" or len(set(drones.listed("radius"))) > 1:
            raise InputError(
                "physics 'gym-pybullet-drones' flies equal drones by velocity, with its own PID. For another action, "
                "the firmware's autopilot or mixed sizes, use 'pybullet' or 'fast'"
            )
        if drones.variation or ("airframe" in drones.model_fields_set and set(drones.listed("airframe")) != {"ideal"}):
            warnings.warn(
                "physics 'gym-pybullet-drones' flies its own 27 g Crazyflie, so airframe and variation are ignored",
                stacklevel=2,
            )
        their_loop = {
            "lag": 0.027 / 0.2,  # their mass over their PID's horizontal velocity gain
            "reaction": 0.2,  # their attitude loop runs at the control rate, and overshoots
        }
        return [response(IDEAL, 0.0, planar) | their_loop]

    def __init__(self, sim: SimState) -> None:
        super().__init__(sim)
        aviary_class()
        if sim.params.drag or sim.params.ground_effect or sim.params.downwash:
            raise InputError(
                "physics 'gym-pybullet-drones' flies without wind, drag, ground effect and downwash; "
                "turn them off, or use 'pybullet' or 'fast'"
            )
        self._worlds: dict[int, tuple[Any, Scenery]] = {}

    def __getstate__(self) -> NoReturn:
        raise InputError(
            "physics 'gym-pybullet-drones' keeps its state to itself, so it cannot be copied or pickled; "
            "use 'pybullet' or 'fast'"
        )

    def reset(self, w: int, scene: Scene) -> None:
        if self.sim.may_land[w].any():
            raise InputError("physics 'gym-pybullet-drones' cannot take off or land; use 'pybullet' or 'fast'")
        # A new aviary each time, because their PIDs keep their state across a reset.
        if w in self._worlds:
            self._worlds.pop(w)[0].close()
        aviary = make_aviary(self.sim.body[w, :, :3].copy())
        aviary.SPEED_LIMIT = 1.0
        obstacles = Scenery(scene, len(scene.solids), aviary.CLIENT)
        obstacles.add(list(range(len(scene.solids))))
        apply_rotors = aviary._physics
        substeps = itertools.cycle(range(SUBSTEPS))

        def before_physics_step(rpm: Array, drone: int) -> None:
            if drone == 0:
                substep = next(substeps)
                if substep:
                    self._detect(w, substep)
                obstacles.move(substep)
            apply_rotors(rpm, drone)

        aviary._physics = before_physics_step
        self._worlds[w] = aviary, obstacles

    def advance(self, worlds: Array) -> None:
        for w in worlds.tolist():
            aviary, obstacles = self._worlds[w]
            command = self.sim.command[w]
            obstacles.begin_step()
            aviary.step(np.column_stack([command, np.linalg.norm(command, axis=1)]))
            self._detect(w, SUBSTEPS)

    def _detect(self, w: int, substeps_done: int) -> None:
        aviary = self._worlds[w][0]
        read_bodies(aviary.DRONE_IDS.tolist(), aviary.CLIENT, self.sim.body[w])
        detect(self.sim, w, substeps_done)

    def close(self) -> None:
        while self._worlds:
            self._worlds.popitem()[1][0].close()
