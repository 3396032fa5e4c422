"""A batch of worlds, as tasks and sensors see it."""

from collections.abc import Iterable, Sequence

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.envs import records
from flockopt.envs.contract.marks import Mark
from flockopt.envs.records import PATH_VELOCITY, QUATERNION, SPIN, VELOCITY, EpisodeState, SimState
from flockopt.envs.state import State
from flockopt.geometry.queries import MOVES, POSITION
from flockopt.geometry.scene import Scene
from flockopt.geometry.shapes import HALF_SIZE, KIND
from flockopt.geometry.solids import Solid
from flockopt.team import CONTROL_RATE

_FASTEST = 20.0  # m/s; a target that is moved faster has jumped


class Batch:
    """The ground truth of W worlds with N drones, K targets and M obstacles, as views that are not copied.

    Every array covers all W worlds. A hook reads and writes only those in `worlds`, since other threads
    may be flying the rest. `obs` is the observation being filled in, with leading axes (W, N).
    """

    action: Array
    """As it was sent in the last step, (W, N, A); zero after a reset."""
    terminated: Array
    """Whether the task has ended each episode, (W,). A task sets it in `update_batch`, and a reset clears it."""
    solids: Sequence[Sequence[Solid]]
    """Those of each world's `scene`."""

    def __init__(self, sim: SimState, episode: EpisodeState, obs: Observation, worlds: Array) -> None:
        self.sim = sim
        self.episode = episode
        self.obs = obs
        self.worlds = worlds

    @property
    def time(self) -> Array:
        """Seconds flown, (W,)."""
        return self.sim.step / CONTROL_RATE

    @property
    def key(self) -> Array:
        """A number drawn from each episode's seed, (W,). Derive all randomness from it."""
        return self.sim.key

    @property
    def position(self) -> Array:
        """Of the drones, (W, N, 3)."""
        return self.sim.body[..., :3]

    @property
    def start(self) -> Array:
        """Where the drones began, (W, N, 3)."""
        return self.episode.start

    @property
    def active(self) -> Array:
        """False while a drone has dropped out, (W, N)."""
        return self.episode.active

    @property
    def enabled(self) -> Array:
        """(W, N). A task writes False to make a drone drop out from the next step on, and True to bring it back."""
        return self.episode.enabled

    @property
    def offset(self) -> Array:
        """The drones' formation offsets, (W, N, 3). What a task writes here holds from the next step on."""
        return self.episode.offset

    @property
    def weight(self) -> Array:
        """The scenario's `drones.weights`, (N,)."""
        return self.episode.weight

    @property
    def links(self) -> Array:
        """Whom each drone hears, (W, N, D); -1 where empty."""
        return self.episode.links

    @property
    def targets(self) -> Array:
        """Position, then velocity, (W, K, 6). Change them with `move_targets`."""
        return self.episode.target

    @property
    def target_paths(self) -> Array:
        """The same on the scenario's paths, (W, K, 6), for the targets that have been moved off them."""
        return self.episode.target_path

    @property
    def target_present(self) -> Array:
        """Whether each target is there at all, (W, K). A task may write it."""
        return self.episode.present

    @property
    def target_center(self) -> Array:
        """The true centre of each drone's targets, (W, N, 3), or its start if it has none."""
        return self.episode.goal

    @property
    def has_target(self) -> Array:
        """Whether a drone is active and has a target, (W, N)."""
        return self.episode.counted

    @property
    def guide(self) -> Array:
        """Position and velocity of the scenario's `demand`, `bounds` or `constraints`, (W, 6)."""
        return self.episode.guide

    @property
    def obstacles(self) -> Array:
        """Position, then velocity, (W, M, 6)."""
        return self._obstacles[..., POSITION : POSITION + 6]

    @property
    def obstacle_shape(self) -> Array:
        """0 for an endless cylinder, 1 for a sphere, 2 for a box, 3 for a finite cylinder and 5 for a file, (M,)."""
        return self._obstacles[0, :, KIND].astype(np.int64)

    @property
    def obstacle_half_size(self) -> Array:
        """Half of each one's size on its own axes, or the radius three times, (W, M, 3)."""
        return self._obstacles[..., HALF_SIZE : HALF_SIZE + 3]

    @property
    def obstacle_still(self) -> Array:
        """Whether each obstacle stays where it is, (M,)."""
        return np.logical_not(self._obstacles[..., MOVES].any(axis=0))

    @property
    def _obstacles(self) -> Array:
        return self.sim.scene.solids[:, : len(self.episode.first) - self.episode.target.shape[1] - 2]

    def scene(self, w: int) -> Scene:
        """World `w` as it stands now, to ask for distances and rays: the obstacles, then any other bodies."""
        return Scene(self.solids[w], self.sim.scene, w)

    @property
    def places(self) -> Array:
        """Where each drone is best placed, (W, N, 3). A task with an optimum writes it."""
        return self.episode.places

    @property
    def reward(self) -> Array:
        """What each drone earns from the task in this step, (W, N). A task with `own_reward` writes it."""
        return self.episode.task_reward

    @property
    def coverage(self) -> Array:
        """The share of targets in some drone's sight, (W,)."""
        return self.episode.scores[:, records.COVERAGE]

    @property
    def max_slot_error(self) -> Array:
        """How far the worst drone is from its place, (W,), once the step has been scored. NaN if none flies."""
        return self.episode.scores[:, records.MAX_SLOT_ERROR]

    def generators(self, stream: int) -> Iterable[tuple[int, np.random.Generator]]:
        """Each of `worlds` with a new generator, which depends only on its episode and on the number `stream`."""
        return ((w, np.random.default_rng([int(self.key[w]), stream])) for w in self.worlds.tolist())

    def target_times(self, w: int) -> Array:
        """The times of each target's first and last waypoint in world `w`, (K, 2)."""
        first = self.episode.first[: self.episode.target.shape[1] + 1]
        knots = self.episode.knots[w]
        ends = np.maximum.reduceat(np.where(np.isfinite(knots), knots, -np.inf), first)[:-1]
        return np.column_stack([knots[first[:-1]], ends])

    def move_targets(self, index: tuple, position: Array, velocity: Array | None = None) -> None:
        """Take the targets `targets[index]` off their paths, and put them at `position` for the next step.

        Without a `velocity`, one that was also moved in the step before has that of its change of position.
        A single move is a jump, and a target that is not moved again stands still.
        """
        episode = self.episode
        step = np.broadcast_to(self.sim.step[:, None], episode.moved_at.shape)[index]
        before = episode.target[index]
        shift = (position - before[..., :3]) * CONTROL_RATE
        speed = np.linalg.norm(shift, axis=-1)
        moving = (speed > 0) | (velocity is not None)
        if velocity is None:
            steady = (episode.moved_at[index] == step - 1) & (step > 0) & (speed <= _FASTEST)
            velocity = shift * steady[..., None]
        on_path = (episode.moved_at[index] < 0)[..., None]
        episode.target_path[index] = np.where(on_path, before, episode.target_path[index])
        episode.moved_at[index] = np.where(moving, step, np.maximum(episode.moved_at[index], 0))
        episode.target[index] = np.concatenate(np.broadcast_arrays(position, velocity), axis=-1)

    def state(self, w: int | slice) -> State:
        """A copy of the ground truth of one world, or of several."""
        body = self.sim.body[w]
        target = self.episode.target[w]
        return State(
            time=self.sim.step[w] / CONTROL_RATE,
            position=body[..., :3].copy(),
            velocity=body[..., VELOCITY:SPIN].copy(),
            orientation=body[..., QUATERNION:VELOCITY].copy(),
            angular_velocity=body[..., SPIN:].copy(),
            target_position=target[..., :3].copy(),
            target_velocity=target[..., PATH_VELOCITY:].copy(),
            obstacle_position=self._obstacles[w, :, POSITION : POSITION + 3].copy(),
            optimal_position=self.episode.places[w].copy(),
            active=self.episode.active[w].copy(),
            links=self.episode.links[w].copy(),
            target_present=self.episode.present[w].copy(),
            marks=np.zeros((*body.shape[:-2], 0, len(Mark._fields))),
            action=self.action[w].copy(),
        )
