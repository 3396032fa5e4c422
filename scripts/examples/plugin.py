"""A controller written for one drone. Fly it with `flockopt run --controller plugin.py:AverageTracking`."""

import numpy as np

import flockopt


class AverageTracking(flockopt.DroneController):
    """Dynamic average consensus on the targets' position and velocity."""

    tasks = ("track",)
    rounds = None  # all that the scenario allows
    gain = 3.0

    def start(self, obs: dict) -> None:
        self.correction = np.zeros(6)

    def send(self, obs: dict) -> np.ndarray:
        self.estimate = np.append(obs["target_center"], obs["target_center_velocity"]) + self.correction
        return self.estimate

    def receive(self, obs: dict, inbox: dict) -> None:
        for theirs in inbox.values():
            self.correction += (theirs - self.estimate) / (self.team.max_links + 1)

    def command(self, obs: dict) -> np.ndarray:
        return self.estimate[3:] + self.gain * (self.estimate[:3] + obs["offset"] - obs["position"])

    def goal(self, obs: dict) -> tuple:  # for the planner
        return self.estimate[:3] + obs["offset"], self.estimate[3:]


if __name__ == "__main__":
    flockopt.check_controller(AverageTracking)
    flockopt.assert_collision_free_tracking(AverageTracking, "open", max_slot_error=0.01, duration=20)
    print("AverageTracking conforms, and tracks without a contact")
