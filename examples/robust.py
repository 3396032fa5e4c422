"""A robust cost: a target that strays pulls on the team no harder than one that is near."""

import numpy as np

import flockopt


class Robust(flockopt.Task):
    problem = "consensus"  # one shared point, and each drone flies at it plus its offset
    knee = 0.2  # m; a setting, since it is a public class attribute

    def cost(self, row):
        target = row["target_center"][: self.team.dim]
        return lambda x, t: np.sqrt(np.sum((x - target) ** 2) + self.knee**2)


if __name__ == "__main__":
    flockopt.check_task(Robust)
    flight = flockopt.fly("open", "admm", task=Robust, physics="fast", duration=6)
    print(flight.metrics["success"], flight.metrics["final_error"])
