"""Lines of sight among a world's obstacles."""

from flockopt.envs.records import SimState
from flockopt.geometry import crosses
from flockopt.kernel import Vec, load, sub, subroutine


@subroutine
def obstacles_between(sim: SimState, w: int, start: Vec, end: Vec, most: int) -> int:
    """How many obstacles of world `w` the segment from `start` to `end` meets, counting no further than `most`."""
    step = sub(end, start)
    count = 0
    for k in range(len(sim.shape)):
        if crosses(sim.shape[k], load(sim.half_size[w, k]), sub(start, load(sim.obstacle[w, k])), step):
            count += 1
            if count == most:
                break
    return count
