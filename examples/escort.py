"""Each drone keeps near its own post, and wants the team's centre over its target: a cost that depends on a sum."""

import numpy as np

import flockopt


class Escort(flockopt.Task):
    problem = "aggregative"  # each drone chooses its own place x, and by default the sum is that of the places
    vectorized = True  # the hooks index with `...`, so one call serves all drones
    pull = 2.0

    def cost(self, row):
        post, target = row["offset"][..., :2], row["target_center"][..., :2]
        size = row["group_size"][..., None]
        return lambda x, total: np.sum((x - post) ** 2 + self.pull * (total / size - target) ** 2, axis=-1)


if __name__ == "__main__":
    flockopt.check_task(Escort)
    posts = [[1, 0], [0, 1], [-1, 0], [0, -1], [0, 0]]
    flight = flockopt.fly("open", "finite-time", task=Escort, physics="fast", duration=7, formation=posts)
    print(flight.metrics["success"], flight.metrics["final_error"])
