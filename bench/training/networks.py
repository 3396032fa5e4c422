"""The networks of `controllers/learned` in torch, as Stable-Baselines3 policies."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from stable_baselines3.common.policies import ActorCriticPolicy, ContinuousCritic
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.sac.policies import Actor, SACPolicy
from torch import Tensor, nn

from flockopt.arrays import Array
from flockopt.controllers.learned.deep_set import View

_CODE = 32
_SITUATION = 64
_SAC_LOG_SPREAD = -1.5


Viewer = Callable[[Tensor], View]


class _Sizes(NamedTuple):
    own_vectors: int
    own_numbers: int
    thing_vectors: int
    thing_numbers: int

    @classmethod
    def of(cls, space: Any, view_of: Viewer) -> "_Sizes":
        view = view_of(torch.zeros(1, *space.shape))
        own = (view.own_vectors.shape[1], view.own_numbers.shape[1])
        return cls(*own, view.thing_vectors.shape[2], view.thing_numbers.shape[2])


class _Things:
    """The things that are there, of all rows in one list. Most of a row's places for them are empty."""

    def __init__(self, view: View) -> None:
        self.row, place = torch.nonzero(view.presence[..., 0], as_tuple=True)
        self.presence, self.vectors, self.numbers = (part[self.row, place] for part in view[2:])
        self._rows = len(view.presence)

    def pooled(self, values: Tensor) -> Tensor:
        return values.new_zeros(self._rows, values.shape[1]).index_add_(0, self.row, self.presence * values)


class _DeepSet(nn.Module):
    def __init__(self, thing_inputs: int, own_inputs: int) -> None:
        super().__init__()
        self.encode_1 = nn.Linear(thing_inputs, _CODE)
        self.encode_2 = nn.Linear(_CODE, _CODE)
        self.situation = nn.Linear(own_inputs + _CODE, _SITUATION)

    def encode(self, things: _Things, numbers: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
        codes = self.encode_2(self.encode_1(numbers).relu_()).relu_()
        return codes, self.situation(torch.cat([own, things.pooled(codes)], dim=1)).relu_()


class Pilot(BaseFeaturesExtractor, _DeepSet):
    """`deep_set`. Gives the action's mean, and after it the situation from which that was weighed."""

    def __init__(self, observation_space: Any, view_of: Viewer) -> None:
        sizes = _Sizes.of(observation_space, view_of)
        _DeepSet.__init__(self, sizes.thing_numbers, sizes.own_numbers)
        self.view_of = view_of
        self._observation_space = observation_space
        self._features_dim = 3 + _SITUATION
        self.feedback = nn.Linear(_SITUATION, _CODE)
        self.gains = nn.Linear(_SITUATION, sizes.own_vectors)
        self.urges = nn.Linear(_CODE, sizes.thing_vectors)
        for parameter in (*self.gains.parameters(), *self.urges.parameters()):
            nn.init.zeros_(parameter)

    def forward(self, rows: Tensor) -> Tensor:
        things = _Things(view := self.view_of(rows))
        codes, situation = self.encode(things, things.numbers, view.own_numbers)
        urges = self.urges((codes + self.feedback(situation).index_select(0, things.row)).relu_())
        own = (self.gains(situation)[..., None] * view.own_vectors).sum(dim=1)
        return torch.cat([own + things.pooled((urges[..., None] * things.vectors).sum(dim=1)), situation], dim=1)


def _piloted(view_of: Viewer) -> dict[str, Any]:
    return {"features_extractor_class": Pilot, "features_extractor_kwargs": {"view_of": view_of}}


class _Mean(nn.Module):
    def forward(self, piloted: Tensor) -> Tensor:
        return piloted[:, :3]


class PPOPolicy(ActorCriticPolicy):
    """The value is read from the pilot's situation."""

    def __init__(self, *args: Any, view_of: Viewer, **keywords: Any) -> None:
        keywords.update(net_arch={"pi": [], "vf": [64]}, activation_fn=nn.ReLU, ortho_init=False)
        super().__init__(*args, **keywords | _piloted(view_of))
        self.action_net = _Mean()


class _Critic(ContinuousCritic):
    """Two values on one deep set, which sees the action along each of the drone's vectors."""

    def __init__(self, view_of: Viewer, **keywords: Any) -> None:
        keywords.update(features_extractor=nn.Identity(), features_dim=_SITUATION - 3)  # its heads add 3 for the action
        super().__init__(**keywords)
        sizes = _Sizes.of(self.observation_space, view_of)
        self.view_of = view_of
        self.deep_set = _DeepSet(sizes.thing_numbers + sizes.thing_vectors, sizes.own_numbers + sizes.own_vectors + 1)

    def forward(self, obs: Any, actions: Tensor) -> tuple[Tensor, ...]:
        things = _Things(view := self.view_of(obs))
        along = (things.vectors * actions.index_select(0, things.row)[:, None]).sum(dim=2)
        own = [
            view.own_numbers,
            (view.own_vectors * actions[:, None]).sum(dim=2),
            actions.square().sum(1, keepdim=True),
        ]
        situation = self.deep_set.encode(things, torch.cat([things.numbers, along], dim=1), torch.cat(own, dim=1))[1]
        return tuple(head(situation) for head in self.q_networks)


class SACPilotPolicy(SACPolicy):
    def __init__(self, *args: Any, view_of: Viewer, **keywords: Any) -> None:
        keywords.update(net_arch={"pi": [], "qf": [64]})
        super().__init__(*args, **keywords | _piloted(view_of))

    def make_actor(self, features_extractor: Any = None) -> Actor:
        actor: Any = super().make_actor(features_extractor)
        actor.mu = _Mean()
        nn.init.zeros_(actor.log_std.weight)
        nn.init.constant_(actor.log_std.bias, _SAC_LOG_SPREAD)
        return actor

    def make_critic(self, features_extractor: Any = None) -> ContinuousCritic:
        return _Critic(self.features_extractor_kwargs["view_of"], **self.critic_kwargs)


def pilot_arrays(model: Any) -> dict[str, Array]:
    """The layers of a model's pilot, as `Policy` stores them."""
    pilot: Any = (model.policy if isinstance(model.policy, PPOPolicy) else model.actor).features_extractor
    return {
        f"{name}.{kind}": part.detach().numpy().copy()
        for name, layer in pilot.named_children()
        for kind, part in (("weights", layer.weight.T), ("biases", layer.bias))
    }
