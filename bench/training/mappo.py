"""The recipe of `mappo`: PPO with a central critic (Yu et al., 2022), on TorchRL's loss and advantage estimate.

A message is a function of its sender's inputs and recurrent state, and is not sampled. An update hands each drone the
messages that did reach it, as computed anew. So the receivers' gradients reach the senders through the links' real
losses and delays, as in DIAL (Foerster et al., 2016).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecNormalize
from tensordict import TensorDict
from tensordict.nn import TensorDictModule
from torch import Tensor, nn
from torchrl.modules import ProbabilisticActor
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value.functional import generalized_advantage_estimate

from flockopt.arrays import Array, Observation
from flockopt.bench.training.compact import Aids, CompactStreams
from flockopt.bench.training.mappo_networks import CentralCritic, RecurrentPolicy
from flockopt.bench.training.recipe import Recipe
from flockopt.bench.training.vec_env import DroneVecEnv
from flockopt.controllers import Controller
from flockopt.controllers.base.radio import Radio
from flockopt.controllers.learned.decisions import Deciding
from flockopt.controllers.learned.layout import SHARED_TARGETS
from flockopt.controllers.learned.mappo.design import HIDDEN, Design
from flockopt.controllers.learned.mappo.designs import design_for, mappo_layout
from flockopt.controllers.learned.policy import RECURRENT
from flockopt.envs import Scenario
from flockopt.envs.batch.worlds import Worlds
from flockopt.errors import InputError
from flockopt.team import TASK_PROBLEMS

_LARGEST_GRADIENT = 1.0


class Hyperparameters(NamedTuple):
    streams: int
    horizon: int  # decisions between updates, and of backpropagation through time
    epochs: int
    minibatches: int
    learning_rate: float
    gamma: float
    gae_lambda: float
    entropy_weight: float


STEERING = Hyperparameters(960, 12, 2, 8, 3e-3, 0.9, 0.8, 0.0)
CHOOSING = Hyperparameters(360, 8, 3, 4, 4e-3, 0.92, 0.8, 0.01)


class MAPPORecipe(Recipe):
    format = RECURRENT
    variants = 6
    largest_team = 8  # every stream's inputs have room for the largest

    def _stream_count(self, scenario: Scenario) -> int:
        self._keys = CHOOSING if TASK_PROBLEMS.get(scenario.task) in SHARED_TARGETS else STEERING
        return self._keys.streams

    def _environment(self, batches: Sequence[Worlds]) -> DroneVecEnv:
        teams = [worlds.team for worlds in batches]
        if any(team.silent for team in teams):
            raise InputError("mappo learns messages, and the drones of this scenario are silent; use ippo")
        if teams[0].problem == "watch" and len({team.camera is None for team in teams}) > 1:
            raise InputError("one policy flies with cameras or without: give scenarios that are alike in that")
        self.design = design = design_for(mappo_layout(teams), teams)
        parts = [_DesignStreams(worlds, design, Aids(self.safety)) for worlds in batches]
        return DroneVecEnv(parts, Box(-np.inf, np.inf, (design.size,), np.float32), design.move + design.message)

    def _learner(self, seed: int) -> "MAPPO":
        return MAPPO(self.env, self.design, self._keys, seed)

    def arrays(self) -> dict[str, Array]:
        return self.model.policy.arrays()

    def record(self) -> dict[str, Any]:
        return super().record() | {"layout": self.design.layout.to_dict()}


class _DesignStreams(CompactStreams):
    def __init__(self, worlds: Worlds, design: Design, aids: Aids) -> None:
        super().__init__(worlds, design.layout, aids, by_contribution=True)
        self._design = design

    def _open_decisions(self, radio: Radio, obs: Observation, learner: Controller) -> Deciding:
        return self._design.decisions(radio.team, radio.channel, obs, learner.known_obstacles, True)


class _Stretch(NamedTuple):
    """What happened between two updates. Each has the leading axes (time, streams)."""

    rows: Tensor
    senders: Tensor  # (..., drones) the stream that sent each message, or -1
    ages: Tensor  # and how many decisions ago
    truth: Tensor  # what only the critic is told
    hidden: Tensor  # after the decision
    action: Tensor
    log_prob: Tensor
    value: Tensor
    reward: Tensor
    ended: Tensor
    terminated: Tensor


class MAPPO:
    """It has the methods of a Stable-Baselines3 model that a training run uses."""

    def __init__(self, env: DroneVecEnv, design: Design, keys: Hyperparameters, seed: int) -> None:
        torch.manual_seed(seed)
        self._streams, self._design, self._keys = env, design, keys
        self._env = VecNormalize(env, norm_obs=False, gamma=keys.gamma)
        self._device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
        self.policy = RecurrentPolicy(design).to(self._device)
        self._critic = CentralCritic().to(self._device)
        self._networks = nn.ModuleDict({"policy": self.policy, "critic": self._critic})
        self._optimizer = torch.optim.Adam(self._networks.parameters(), keys.learning_rate, fused=True)
        self._loss = _ppo_loss(self.policy, keys.entropy_weight)
        sizes = [part.worlds.team.num_drones for part in env.parts for _ in range(part.worlds.count)]
        self._world = self._tensor(np.repeat(np.arange(len(sizes)), sizes))
        self._first_of_world = np.repeat(np.cumsum(sizes) - sizes, sizes)
        self.num_timesteps = 0

    def get_parameters(self) -> dict[str, Any]:
        returns = self._env.ret_rms
        scale = [float(returns.mean), float(returns.var), float(returns.count)]
        return {"networks": self._networks.state_dict(), "optimizer": self._optimizer.state_dict(), "returns": scale}

    def set_parameters(self, saved: dict[str, Any]) -> None:
        self._networks.load_state_dict(saved["networks"])
        self._optimizer.load_state_dict(saved["optimizer"])
        returns: Any = self._env.ret_rms
        returns.mean, returns.var, returns.count = map(np.float64, saved["returns"])

    def learn(self, steps: int, callback: BaseCallback, reset_num_timesteps: bool = False) -> None:
        keys = self._keys
        last = self.num_timesteps + steps
        self._rows = self._tensor(self._env.reset())
        self._hidden = self._rows.new_zeros(len(self._rows), HIDDEN)
        self._truth = self._rows.new_zeros(len(self._rows), CentralCritic.TRUTHS)
        while self.num_timesteps < last:
            hidden = self._hidden
            with torch.no_grad():
                taken = [self._step(callback) for _ in range(keys.horizon)]
                stretch = _Stretch(*map(torch.stack, zip(*taken, strict=True)))
                advantage, target = self._advantages(stretch)
            self._optimizer.param_groups[0]["lr"] = keys.learning_rate * max(1 - self.num_timesteps / last, 0.02)
            for _ in range(keys.epochs):
                for worlds in torch.randperm(int(self._world[-1]) + 1, device=self._device).chunk(keys.minibatches):
                    chosen = torch.isin(self._world, worlds).nonzero()[:, 0]
                    self._update(stretch, chosen, hidden[chosen], advantage[:, chosen], target[:, chosen])

    def _step(self, callback: BaseCallback) -> _Stretch:
        rows, truth = self._rows, self._truth
        senders, ages = self._message_sources()
        parameters, message, hidden = self._design.decide(self.policy.net(), rows, self._hidden)
        distribution = self.policy.distribution(parameters)
        action = distribution.sample()
        value = self._critic(hidden, truth, self._world)
        following, reward, ended, _ = self._env.step(torch.column_stack([action, message]).cpu().numpy())
        outcome = self._streams.last_transition
        goes_on = self._tensor(~ended)[:, None]
        self._rows = self._tensor(following)
        self._hidden = hidden * goes_on
        error = np.log1p(np.nan_to_num(outcome.slot_error))
        self._truth = self._tensor(np.column_stack([error, np.tanh(5 * outcome.reward)])).float() * goes_on
        self.num_timesteps += len(rows)
        callback.on_step()
        results = self._tensor(reward).float(), self._tensor(ended), self._tensor(outcome.terminated)
        return _Stretch(rows, senders, ages, truth, hidden, action, distribution.log_prob(action), value, *results)

    def _message_sources(self) -> tuple[Tensor, Tensor]:
        heard = [part.decisions.heard for part in self._streams.parts]  # type: ignore[attr-defined]
        drones = np.concatenate([each.senders for each in heard])
        ages = np.concatenate([each.age for each in heard]) / self._design.layout.period
        streams = np.where(drones < 0, -1, drones + self._first_of_world[:, None])
        return self._tensor(streams), self._tensor(np.round(ages).astype(np.int64))

    def _advantages(self, stretch: _Stretch) -> tuple[Tensor, Tensor]:
        """Where time has ended an episode, the value of its last decision stands for what would have followed."""
        hidden = self._design.decide(self.policy.net(), self._rows, self._hidden)[2]
        last = self._critic(hidden, self._truth, self._world)
        following = torch.where(stretch.ended, stretch.value, torch.cat([stretch.value[1:], last[None]]))
        parts = (stretch.value, following, stretch.reward, stretch.ended, stretch.terminated)
        advantage, target = generalized_advantage_estimate(
            self._keys.gamma, self._keys.gae_lambda, *(x[..., None] for x in parts), time_dim=0
        )
        return (advantage - advantage.mean()) / (advantage.std() + 1e-8), target

    def _update(self, stretch: _Stretch, chosen: Tensor, hidden: Tensor, advantage: Tensor, target: Tensor) -> None:
        """One step of the optimizer, on the `chosen` streams, which are whole worlds."""
        design, net = self._design, self.policy.net()
        part = _Stretch(*(each.index_select(1, chosen) for each in stretch))
        inputs = design.split(part.rows)
        said = design.speak(net, inputs, part.hidden)
        sent_at = torch.arange(len(said), device=self._device)[:, None, None] - part.ages
        source = sent_at.clamp(min=0) * len(chosen) + torch.searchsorted(chosen, part.senders)
        replayed = said.flatten(0, 1).index_select(0, source.flatten()).view_as(inputs["heard"])
        inputs["heard"] = torch.where(((part.senders >= 0) & (sent_at >= 0))[..., None], replayed, inputs["heard"])
        encoded, codes = design.encode(net, inputs)
        states = []
        for new, goes_on in zip(encoded, ~part.ended[..., None], strict=True):
            states.append(net.gru(new, hidden))
            hidden = states[-1] * goes_on
        hidden = torch.stack(states)
        world = torch.unique_consecutive(self._world[chosen], return_inverse=True)[1]
        samples = {
            "parameters": design.decode(net, inputs, codes, hidden),
            "value": self._critic(hidden, part.truth, world)[..., None],
            "action": part.action,
            "action_log_prob": part.log_prob,
            "advantage": advantage,
            "value_target": target,
        }
        losses = self._loss(TensorDict(samples, part.log_prob.shape))
        self._optimizer.zero_grad()
        (losses["loss_objective"] + losses["loss_critic"] + losses.get("loss_entropy", 0.0)).backward()
        nn.utils.clip_grad_norm_(self._networks.parameters(), _LARGEST_GRADIENT, foreach=True)
        self._optimizer.step()

    def _tensor(self, array: Any) -> Tensor:
        return torch.as_tensor(array, device=self._device)


def _ppo_loss(policy: RecurrentPolicy, entropy_weight: float) -> Any:
    """The clipped loss, on outputs that have been computed already."""
    unchanged = TensorDictModule(nn.Identity(), ["parameters"], ["parameters"])
    actor = ProbabilisticActor(unchanged, ["parameters"], distribution_class=policy.distribution, return_log_prob=True)
    critic = TensorDictModule(nn.Identity(), ["value"], ["state_value"])
    entropy = {"entropy_bonus": entropy_weight > 0, "entropy_coeff": entropy_weight}
    return ClipPPOLoss(actor, critic, **entropy, critic_coeff=0.5, functional=False)
