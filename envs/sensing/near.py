"""What a drone senses of the drones and obstacles near it."""

from flockopt.envs.records import NEIGHBOR_SLOTS, OBSTACLE_SLOTS, PATH_VELOCITY, SimState, bounded
from flockopt.envs.sensing.observation import ObservationArrays
from flockopt.geometry import surface
from flockopt.kernel import ZERO, add, gaussian, load, store, sub, subroutine
from flockopt.team import CYLINDER

_OBSTACLES = -4  # stands in for the drone's number in draws that all drones share


@subroutine
def sense_near(sim: SimState, obs: ObservationArrays, w: int) -> None:
    """Drones and obstacles whose surface is within the sensing range of a drone's centre."""
    reach = sim.params.sensing_range - sim.params.radius
    for i in range(sim.body.shape[1]):
        near, gaps, position = sim.near[w, i], sim.near_gap[w, i], load(obs.position[w, i])
        for slot in range(NEIGHBOR_SLOTS):
            j = near[slot]
            if j < 0 or gaps[slot] > reach:
                break
            obs.neighbor_mask[w, i, slot] = 1
            store(obs.neighbor_position[w, i, slot], load(obs.position[w, j]))
            store(obs.neighbor_velocity[w, i, slot], load(obs.velocity[w, j]))
        for slot in range(OBSTACLE_SLOTS):
            k = near[NEIGHBOR_SLOTS + slot]
            if k < 0 or gaps[NEIGHBOR_SLOTS + slot] > reach:
                break
            x, y, z = load(sim.obstacle[w, k])
            velocity = load(sim.obstacle[w, k], PATH_VELOCITY)
            if sim.params.velocity_noise > 0 and velocity != ZERO:
                velocity = add(velocity, gaussian(sim.key[w], sim.step[w], _OBSTACLES, k), sim.params.velocity_noise)
            if sim.shape[k] == CYLINDER:
                z, velocity = position[2], (velocity[0], velocity[1], 0.0)
            distance, normal = surface(sim.shape[k], load(sim.half_size[w, k]), sub(position, (x, y, z)))
            obs.obstacle_mask[w, i, slot], obs.obstacle_distance[w, i, slot] = 1, distance
            obs.obstacle_shape[w, i, slot] = sim.shape[k]
            store(obs.obstacle_normal[w, i, slot], normal)
            store(obs.obstacle_center[w, i, slot], (x, y, z))
            store(obs.obstacle_velocity[w, i, slot], bounded(velocity))
