"""Each drone is drawn to its own target, and to the team's centre: a cost that depends on a sum."""

import numpy as np

import flockopt


class Huddle(flockopt.Task):
    problem = "aggregative"  # each drone chooses its own place x, and by default the sum is that of the places
    vectorized = True  # the hooks index with `...`, so one call serves all drones
    pull = 0.5

    def cost(self, row):
        own = (row["target_center"] + row["offset"])[..., :2]
        size = row["group_size"][..., None]
        return lambda x, total: np.sum((x - own) ** 2 + self.pull * (x - total / size) ** 2, axis=-1)


if __name__ == "__main__":
    flockopt.check_task(Huddle)
    flight = flockopt.fly("open", "finite-time", task=Huddle, physics="fast", duration=4)
    print(flight.metrics["success"], flight.metrics["final_error"])
