"""A scenario as a task of BenchMARL, and one short iteration of its MAPPO."""

from benchmarl.algorithms import MappoConfig
from benchmarl.environments.pettingzoo.common import PettingZooClass
from benchmarl.experiment import Experiment, ExperimentConfig
from benchmarl.models import MlpConfig
from torchrl.data import Composite
from torchrl.envs import CatTensors
from torchrl.envs.libs.pettingzoo import PettingZooWrapper

import flockopt

INPUTS = ("position", "velocity", "target_center")


class Flock(PettingZooClass):
    """Its name is the scenario, and its config the overrides."""

    def get_env_fun(self, num_envs, continuous_actions, seed, device):
        def make():
            agents = flockopt.parallel_env(self.name, physics="fast", **self.config)
            env = PettingZooWrapper(agents, categorical_actions=False, seed=seed, device=device)
            keys = [("drone", "observation", key) for key in INPUTS]
            return env.append_transform(CatTensors(keys, ("drone", "inputs"), del_keys=False))

        return make

    def observation_spec(self, env):
        drones = env.observation_spec["drone"]
        return Composite(drone=Composite(inputs=drones["inputs"], shape=drones.shape))

    def supports_continuous_actions(self):
        return True

    def has_render(self, env):
        return False

    def max_steps(self, env):
        return round(flockopt.load_scenario(self.name, **self.config).duration * 48)


if __name__ == "__main__":
    config = ExperimentConfig.get_from_yaml()
    config.loggers, config.evaluation, config.create_json = [], False, False
    config.max_n_frames = config.on_policy_collected_frames_per_batch = config.on_policy_minibatch_size = 24
    config.on_policy_n_envs_per_worker = config.on_policy_n_minibatch_iters = 1
    config.save_folder = "."
    task = Flock("swap", {"num_drones": 2, "duration": 0.25})
    experiment = Experiment(task, MappoConfig.get_from_yaml(), MlpConfig.get_from_yaml(), 0, config)
    experiment.run()
    print("mean return:", experiment.mean_return)
