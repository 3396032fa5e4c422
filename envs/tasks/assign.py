"""`assign`: N drones reach M goals that belong to nobody."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts on first use

from flockopt.arrays import Array
from flockopt.envs.contract.batch import Batch
from flockopt.envs.contract.task import BatchTask
from flockopt.envs.records import PATH_VELOCITY, bounded
from flockopt.envs.tasks.area import roadmap_of
from flockopt.envs.tasks.deliveries import Deliveries
from flockopt.kernel import by_address, dot, inlined, kernel, load, store, sub
from flockopt.matching import Matcher, match

_OCCUPIED = 0.1  # m; a goal that leaves less room beside a drone that has dropped out no longer counts


@by_address
class _Keys(NamedTuple):
    goal_mask: Array
    goal_position: Array
    goal_velocity: Array
    target_center: Array
    target_center_velocity: Array
    target_count: Array


@by_address
class _Team(NamedTuple):
    position: Array
    active: Array
    places: Array
    goal_of: Array  # (W, N) in the matching of least squared distance from where the drones are; -1 for none
    drones: Array  # (N,) scratch: the active ones
    goals: Array  # (K,) scratch: those that can be reached
    dim: int
    spacing: float


class Assign(BatchTask):
    """Every drone knows all goals. Any matching that fills as many as there are drones or goals is a success."""

    problem = "assignment"
    default_scenario = "matching"
    default_controller = "assign"
    hands_out_targets = False
    thread_safe = True
    failure = "stuck"

    renew: bool = False
    """Whether a goal that a drone reaches is replaced by a new one, somewhere in the area."""

    @property
    def has_optimum(self) -> bool:  # type: ignore[override]
        return not self.renew

    @property
    def own_reward(self) -> bool:  # type: ignore[override]
        return self.renew

    def allocate(self, batch: Batch) -> None:
        self._goal_of = np.zeros(batch.active.shape, np.int64)
        self._first_goals = np.zeros_like(batch.targets[..., :3])
        self._deliveries = Deliveries(self.team, self.scenario.tolerance, batch) if self.renew else None

    def start_batch(self, batch: Batch) -> None:
        self._first_goals[batch.worlds] = batch.targets[batch.worlds, :, :3]
        if self._deliveries:
            self._deliveries.start(batch)

    def update_batch(self, batch: Batch) -> None:
        if self._deliveries:
            self._deliveries.update(batch)
        size = self.team.num_drones
        goals = self.team.num_targets
        team = _Team(
            position=np.ascontiguousarray(batch.position),
            active=batch.active,
            places=batch.places,
            goal_of=self._goal_of,
            drones=np.empty(size, np.int64),
            goals=np.empty(goals, np.int64),
            dim=self.team.dim,
            spacing=2 * self.team.radius + _OCCUPIED,
        )
        _tell_goals(batch.targets, team.position, _Keys._make(batch.obs[key] for key in _Keys._fields), batch.worlds)
        reach = self.team.target_range or self.team.sensing_range
        _place(Matcher.empty(max(size, goals)), batch.targets, team, batch.worlds)
        _cover(batch.targets, team, reach, batch.coverage, batch.worlds)

    def world_final_metrics(self, batch: Batch, w: int) -> Mapping[str, float | None]:
        if self._deliveries:
            return self._deliveries.metrics(batch, w)
        return {"assignment_ratio": self._assignment_ratio(batch, w), "arrived": self._arrived(batch, w)}

    def world_success(self, batch: Batch, w: int) -> bool:
        if self._deliveries:
            return self._deliveries.kept_going(batch, w)
        return super().world_success(batch, w) and self._filled(batch.position[w], batch.targets[w]) > 0

    def _arrived(self, batch: Batch, w: int) -> float:
        """The share of drones that sit on a goal of their own. Those for which no goal is left do not count."""
        wanted = int((self._goal_of[w] >= 0).sum())
        return min(self._filled(batch.position[w, batch.active[w]], batch.targets[w]) / wanted, 1.0) if wanted else 0.0

    def _filled(self, drones: Array, goals: Array) -> int:
        """How many goals have a drone of their own within the tolerance."""
        trees = [scipy.spatial.KDTree(points[:, : self.team.dim]) for points in (drones, goals)]
        pairs = trees[0].sparse_distance_matrix(trees[1], self.scenario.tolerance, output_type="ndarray")
        near = scipy.sparse.csr_array((np.ones(len(pairs)), (pairs["i"], pairs["j"])), (len(drones), len(goals)))
        return int((scipy.sparse.csgraph.maximum_bipartite_matching(near) >= 0).sum())

    def _assignment_ratio(self, batch: Batch, w: int) -> float | None:
        """The summed squared lengths of the ways from the starts: of the matching that was flown, over the least."""
        goals = batch.targets[w, :, :3]
        if not (np.array_equal(goals, self._first_goals[w]) and self.world_success(batch, w)):
            return None
        active = batch.active[w]
        dim = self.team.dim
        cost = roadmap_of(self.team, batch, w).distances(batch.start[w, active, :dim], goals[:, :dim]) ** 2
        chosen = self._goal_of[w, active]
        flown = cost[chosen >= 0, chosen[chosen >= 0]].sum()
        if not np.isfinite(flown):
            return None
        least = cost[scipy.optimize.linear_sum_assignment(cost)].sum()
        return float(flown / least) if least > 0 else None


@inlined
def _squared_distance(a: Array, b: Array, dim: int) -> float:
    apart = sub(load(a), load(b))
    return dot(apart, apart) if dim == 3 else apart[0] ** 2 + apart[1] ** 2


@kernel
def _tell_goals(goals: Array, position: Array, keys: _Keys, worlds: Array) -> None:
    """All goals, and the nearest as `target_center`."""
    for w in worlds:
        for i in range(position.shape[1]):
            nearest = 0
            least = np.inf
            for k in range(goals.shape[1]):
                keys.goal_mask[w, i, k] = 1
                store(keys.goal_position[w, i, k], bounded(load(goals[w, k])))
                store(keys.goal_velocity[w, i, k], bounded(load(goals[w, k], PATH_VELOCITY)))
                squared = _squared_distance(position[w, i], goals[w, k], 2)
                if squared < least:
                    nearest = k
                    least = squared
            store(keys.target_center[w, i], load(keys.goal_position[w, i, nearest]))
            store(keys.target_center_velocity[w, i], load(keys.goal_velocity[w, i, nearest]))
            keys.target_count[w, i] = 1


@inlined
def _is_occupied(team: _Team, w: int, goal: Array) -> bool:
    """By a drone that has dropped out."""
    for i in range(team.position.shape[1]):
        if not team.active[w, i] and _squared_distance(team.position[w, i], goal, team.dim) < team.spacing**2:
            return True
    return False


@inlined
def _list_free(goals: Array, team: _Team, w: int) -> tuple[int, int]:
    drones = free = 0
    for i in range(team.position.shape[1]):
        team.drones[drones] = i
        drones += team.active[w, i]
    for k in range(goals.shape[1]):
        team.goals[free] = k
        free += not _is_occupied(team, w, goals[w, k])
    return drones, free


@kernel
def _place(matcher: Matcher, goals: Array, team: _Team, worlds: Array) -> None:
    """A drone's place is its goal in the nearest matching. One that is left over may be anywhere."""
    for w in worlds:
        drones, free = _list_free(goals, team, w)
        for row in range(drones):
            for column in range(free):
                drone = team.position[w, team.drones[row]]
                goal = goals[w, team.goals[column]]
                matcher.cost[row, column] = _squared_distance(drone, goal, team.dim)
        match(matcher, drones, free)
        for i in range(team.position.shape[1]):
            team.goal_of[w, i] = -1
            store(team.places[w, i], load(team.position[w, i]))
        for row in range(drones):
            if matcher.column_of[row] >= 0:
                i = team.drones[row]
                k = team.goals[matcher.column_of[row]]
                team.goal_of[w, i] = k
                store(team.places[w, i], load(goals[w, k]))


@kernel
def _cover(goals: Array, team: _Team, reach: float, coverage: Array, worlds: Array) -> None:
    for w in worlds:
        covered = 0
        for k in range(goals.shape[1]):
            for i in range(team.position.shape[1]):
                if team.active[w, i] and _squared_distance(team.position[w, i], goals[w, k], team.dim) <= reach**2:
                    covered += 1
                    break
        coverage[w] = covered / goals.shape[1]
