"""What the ways to train have in common: their interface, and the learners of the deep set."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecEnv

from flockopt.arrays import Array
from flockopt.bench.training.imitation import MemoryWeights
from flockopt.bench.training.networks import PPOPolicy, SACPilotPolicy, Viewer
from flockopt.bench.training.streams import Streams, worlds_for
from flockopt.bench.training.vec_env import DroneVecEnv
from flockopt.envs import Scenario
from flockopt.envs.batch.reward import RewardLike
from flockopt.envs.batch.worlds import Worlds

_SAC_CONTACT_COST = 8.0


class Recipe(ABC):
    """One way to train a policy on these scenarios: what it sees, its network and its hyperparameters.

    Attributes:
        env: the streams.
        model: the Stable-Baselines3 model that learns on them.
        safety: whether it flies whole episodes behind the planner and the filter, as it will be scored.
        memory: the part that is trained by imitation, if there is one.
    """

    format: ClassVar[int]
    streams: ClassVar[dict[bool, int]] = {False: 1024, True: 512}  # by `is_sac`
    variants: ClassVar[int] = 12  # that are flown with `--vary`
    largest_team: ClassVar[int | None] = None  # of those
    memory: MemoryWeights | None = None

    def __init__(
        self, algo: str, scenarios: Sequence[Scenario], reward: RewardLike | None, seed: int, safety: bool = False
    ) -> None:
        self.safety = safety
        self.algo = algo
        self.is_sac = algo == "sac"
        streams = self._stream_count(scenarios[0]) // len(scenarios)
        batches = [worlds_for(each, streams, reward, each.duration if safety else None) for each in scenarios]
        self.speed = min(worlds.team.max_speed for worlds in batches)
        self.env = self._environment(batches)
        self.env.stagger = True
        self.model = self._learner(seed)

    def _stream_count(self, scenario: Scenario) -> int:
        return self.streams[self.is_sac]

    @abstractmethod
    def _environment(self, batches: Sequence[Worlds]) -> DroneVecEnv: ...

    @abstractmethod
    def _learner(self, seed: int) -> Any:
        """Making it seeds torch."""

    @abstractmethod
    def arrays(self) -> dict[str, Array]:
        """The network, as `Policy` stores it."""

    def record(self) -> dict[str, Any]:
        """What else a stored policy needs to fly."""
        return {"speed": self.speed}


def deep_set_ppo(env: VecEnv, view_of: Viewer, seed: int, gamma: float) -> PPO:
    return PPO(
        PPOPolicy,
        env,
        learning_rate=_learning_rate,
        gamma=gamma,
        n_steps=24,
        batch_size=2 * env.num_envs,
        n_epochs=3,
        gae_lambda=0.85,
        policy_kwargs={"log_std_init": -1.5, "view_of": view_of},
        seed=seed,
        device="cpu",
    )


def deep_set_sac(env: VecEnv, parts: Sequence[Streams], view_of: Viewer, seed: int) -> SAC:
    """SAC learns only what its critic can tell apart, so the `parts` of `env` are made to pay it differently.

    An action changes the flown velocity too little for that, and a few dear contacts swamp the critic's squared error.
    """
    for part in parts:
        part.judges_command = True
        part.contact_cost = _SAC_CONTACT_COST
    return SAC(
        SACPilotPolicy,
        env,
        learning_rate=_learning_rate,
        gamma=0.85,
        buffer_size=200_000,
        learning_starts=5_000,
        batch_size=256,
        gradient_steps=8,
        tau=0.02,
        ent_coef=0.004,
        policy_kwargs={"view_of": view_of},
        seed=seed,
        device="cpu",
    )


def _learning_rate(share_left: float) -> float:
    return 2e-3 * max(share_left, 0.02)
