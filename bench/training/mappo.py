"""The recipe of `mappo`: PPO with a central critic (Yu et al., 2022), on TorchRL's loss and advantage estimate.

A message is a function of its sender's inputs, and is not sampled. An update unrolls the whole team over a stretch of
decisions, and hands each drone the messages that did reach it, as computed anew. So the receivers' gradients reach the
senders through the links' real losses and delays, as in DIAL (Foerster et al., 2016).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecNormalize
from tensordict import TensorDict
from tensordict.nn import TensorDictModule
from torch import Tensor, nn
from torchrl.modules import ProbabilisticActor
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value.functional import generalized_advantage_estimate

from flockopt.arrays import Array
from flockopt.bench.training.compact import Aids, compact_env
from flockopt.bench.training.mappo_networks import CentralCritic, ChoiceAndMove, RecurrentPolicy
from flockopt.bench.training.recipe import Recipe
from flockopt.bench.training.spaces import layout_of
from flockopt.bench.training.vec_env import DroneVecEnv
from flockopt.controllers.learned.layout import ACTION_REPEAT, INBOX_HEADER, SHARED_TARGETS, Layout
from flockopt.controllers.learned.policy import RECURRENT
from flockopt.controllers.learned.recurrent import action_of, memory_size, with_tracks
from flockopt.envs.batch.worlds import Worlds

_FARTHEST_PLACE = 32.0  # m
_HORIZON = 16  # decisions between updates, and of backpropagation through time
_EPOCHS = 2
_MINIBATCHES = 4
_LEARNING_RATE = 2e-3
_GAMMA = 0.92
_GAE_LAMBDA = 0.85
_ENTROPY_WEIGHT = 0.01  # of the choice of a target
_TEAM_SHARE = 0.5  # of a task's own reward, which a drone gets as the team's mean
_LARGEST_GRADIENT = 1.0


class MAPPORecipe(Recipe):
    format = RECURRENT

    def _environment(self, batches: Sequence[Worlds]) -> DroneVecEnv:
        teams = [worlds.team for worlds in batches]
        picks_targets = teams[0].problem in SHARED_TARGETS
        layout = Layout.of(teams, ACTION_REPEAT * (2 if picks_targets else 1))
        layout = replace(layout, links=False, world_axes=True, is_equivariant=not layout.world_axes)
        layout = with_tracks(layout, max(team.num_targets for team in teams))
        return compact_env(batches, replace(layout, place=_FARTHEST_PLACE * picks_targets), Aids(self.safety))

    def _learner(self, seed: int) -> "MAPPO":
        return MAPPO(self.env, seed)

    def arrays(self) -> dict[str, Array]:
        return self.model.policy.arrays()

    def record(self) -> dict[str, Any]:
        return super().record() | {"layout": layout_of(self.env.observation_space).to_dict()}


class _Stretch(NamedTuple):
    """What happened in `_HORIZON` decisions. Each has the leading axes (time, streams)."""

    rows: Tensor
    senders: Tensor  # (..., INBOX_SLOTS) the stream that sent each message, or -1
    ages: Tensor  # and how many decisions ago
    truth: Tensor  # what only the critic is told
    action: Tensor
    log_prob: Tensor
    value: Tensor
    reward: Tensor
    ended: Tensor
    terminated: Tensor


class MAPPO:
    """It has the methods of a Stable-Baselines3 model that a training run uses."""

    def __init__(self, env: DroneVecEnv, seed: int) -> None:
        torch.manual_seed(seed)
        self._streams = env
        self._env = VecNormalize(env, norm_obs=False, gamma=_GAMMA)
        self._layout = layout_of(env.observation_space)
        self._device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
        self.policy = RecurrentPolicy(self._layout).to(self._device)
        self._critic = CentralCritic().to(self._device)
        self._networks = nn.ModuleDict({"policy": self.policy, "critic": self._critic})
        self._optimizer = torch.optim.Adam(self._networks.parameters(), _LEARNING_RATE, foreach=True)
        self._loss = _ppo_loss()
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
        last = self.num_timesteps + steps
        self._rows = self._tensor(self._env.reset())
        self._memory = self._rows.new_zeros(len(self._rows), memory_size(self._layout))
        self._truth = self._rows.new_zeros(len(self._rows), CentralCritic.TRUTHS)
        while self.num_timesteps < last:
            memory = self._memory
            with torch.no_grad():
                stretch = _Stretch(
                    *map(torch.stack, zip(*(self._step(callback) for _ in range(_HORIZON)), strict=True))
                )
                advantage, target = self._advantages(stretch)
            self._optimizer.param_groups[0]["lr"] = _LEARNING_RATE * max(1 - self.num_timesteps / last, 0.02)
            for _ in range(_EPOCHS):
                for worlds in torch.randperm(int(self._world[-1]) + 1, device=self._device).chunk(_MINIBATCHES):
                    chosen = torch.isin(self._world, worlds).nonzero()[:, 0]
                    self._update(stretch, chosen, memory[chosen], advantage[:, chosen], target[:, chosen])

    def _step(self, callback: BaseCallback) -> _Stretch:
        rows, truth = self._rows, self._truth
        senders, ages = self._inbox_sources()
        decision = self.policy(rows, self._memory)
        distribution = ChoiceAndMove(decision.logits, decision.means, self.policy.spread())
        action = distribution.sample()
        value = self._critic(decision.memory, truth, self._world)
        sent = action_of(self._layout, action[:, 1:].cpu().numpy(), decision.message.cpu().numpy())
        following, paid, ended, _ = self._env.step(sent)
        outcome = self._streams.last_transition
        reward = self._tensor(paid).float()
        if not self._streams.parts[0].shaped:
            reward = torch.lerp(reward, CentralCritic.team_mean(reward[:, None], self._world)[:, 0], _TEAM_SHARE)
        goes_on = self._tensor(~ended)[:, None]
        self._rows = self._tensor(following)
        self._memory = decision.memory * goes_on
        error = np.log1p(np.nan_to_num(outcome.slot_error))
        self._truth = self._tensor(np.column_stack([error, np.tanh(10 * outcome.reward)])).float() * goes_on
        self.num_timesteps += len(rows)
        callback.on_step()
        endings = self._tensor(ended), self._tensor(outcome.terminated)
        return _Stretch(rows, senders, ages, truth, action, distribution.log_prob(action), value, reward, *endings)

    def _inbox_sources(self) -> tuple[Tensor, Tensor]:
        inboxes = [part.decisions.messages for part in self._streams.parts]  # type: ignore[attr-defined]
        drones = np.concatenate([inbox.senders for inbox in inboxes])
        ages = np.concatenate([inbox.ages for inbox in inboxes]) / self._layout.period
        streams = np.where(drones < 0, -1, drones + self._first_of_world[:, None])
        return self._tensor(streams), self._tensor(np.round(ages).astype(np.int64))

    def _advantages(self, stretch: _Stretch) -> tuple[Tensor, Tensor]:
        """Where time has ended an episode, the value of its last decision stands for what would have followed."""
        last = self._critic(self.policy(self._rows, self._memory).memory, self._truth, self._world)
        following = torch.where(stretch.ended, stretch.value, torch.cat([stretch.value[1:], last[None]]))
        parts = (stretch.value, following, stretch.reward, stretch.ended, stretch.terminated)
        advantage, target = generalized_advantage_estimate(
            _GAMMA, _GAE_LAMBDA, *(x[..., None] for x in parts), time_dim=0
        )
        return (advantage - advantage.mean()) / (advantage.std() + 1e-8), target

    def _update(self, stretch: _Stretch, chosen: Tensor, memory: Tensor, advantage: Tensor, target: Tensor) -> None:
        """One step of the optimizer, on the `chosen` streams, which are whole worlds."""
        part = _Stretch(*(each[:, chosen] for each in stretch))
        senders = torch.searchsorted(chosen, part.senders.contiguous())
        decisions: list[Any] = []
        for t, rows in enumerate(part.rows):
            if t:
                said = torch.stack([each.message for each in decisions])
                is_new = (part.senders[t] >= 0) & (part.ages[t] <= t)
                rows = self._with_messages(rows, said[(t - part.ages[t]).clamp(0, t - 1), senders[t]], is_new)
            decisions.append(self.policy(rows, memory))
            memory = decisions[-1].memory * ~part.ended[t, :, None]
        logits, means, _, memories = map(torch.stack, zip(*decisions, strict=True))
        world = torch.unique_consecutive(self._world[chosen], return_inverse=True)[1]
        samples = {
            "logits": logits,
            "means": means,
            "spread": self.policy.spread().expand(*part.log_prob.shape, 1),
            "value": self._critic(memories, part.truth, world)[..., None],
            "action": part.action,
            "action_log_prob": part.log_prob,
            "advantage": advantage,
            "value_target": target,
        }
        losses = self._loss(TensorDict(samples, part.log_prob.shape))
        self._optimizer.zero_grad()
        (losses["loss_objective"] + losses["loss_critic"] + losses["loss_entropy"]).backward()
        nn.utils.clip_grad_norm_(self._networks.parameters(), _LARGEST_GRADIENT, foreach=True)
        self._optimizer.step()

    def _with_messages(self, rows: Tensor, messages: Tensor, is_new: Tensor) -> Tensor:
        """The rows, with the marked messages of their inboxes replaced."""
        place = self._layout.indices["inbox"]
        inbox = rows[:, place].reshape(*is_new.shape, -1)
        heard = torch.where(is_new[..., None], messages, inbox[..., INBOX_HEADER:])
        inbox = torch.cat([inbox[..., :INBOX_HEADER], heard], dim=2).flatten(1)
        return torch.cat([rows[:, : place.start], inbox, rows[:, place.stop :]], dim=1)

    def _tensor(self, array: Any) -> Tensor:
        return torch.as_tensor(array, device=self._device)


def _ppo_loss() -> Any:
    """The clipped loss, on outputs that have been computed already."""
    parameters = ["logits", "means", "spread"]
    unchanged = TensorDictModule(lambda *outputs: outputs, parameters, parameters)
    actor = ProbabilisticActor(unchanged, parameters, distribution_class=ChoiceAndMove, return_log_prob=True)
    critic = TensorDictModule(nn.Identity(), ["value"], ["state_value"])
    return ClipPPOLoss(actor, critic, entropy_coeff=_ENTROPY_WEIGHT, critic_coeff=0.5, functional=False)
