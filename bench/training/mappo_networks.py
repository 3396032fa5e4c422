"""The policy of `mappo` in torch, its distributions of moves, and its critic."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution, Independent, Normal

from flockopt.arrays import Array
from flockopt.controllers.learned.mappo.design import HIDDEN, Design, Layers

_LOG_SPREAD = -1.5  # at the start, of a velocity as a share of the speed
_CRITIC_CODE = 48


class RecurrentPolicy(nn.Module):
    """It starts with no preference. Its messages start at random, or their readers would have no gradient."""

    def __init__(self, design: Design) -> None:
        super().__init__()
        self._chooses = design.move == 1
        self.layers = nn.ModuleDict({name: nn.Linear(*shape) for name, shape in design.layers.items()})
        self.log_spread = nn.Parameter(torch.full((1,), _LOG_SPREAD))
        for name in design.quiet_layers:
            for parameter in self.layers[name].parameters():
                nn.init.zeros_(parameter)

    def net(self) -> Layers:
        layers: Any = self.layers.items()
        weights = {f"{name}.weights": layer.weight.T for name, layer in layers}
        return Layers(torch, weights | {f"{name}.biases": layer.bias for name, layer in layers})

    def distribution(self, parameters: Tensor) -> Distribution:
        """Over the poses of a list, or normal round a velocity."""
        if self._chooses:
            return Categorical(logits=parameters, validate_args=False)
        return Independent(Normal(parameters, self.log_spread.exp(), validate_args=False), 1, validate_args=False)

    def arrays(self) -> dict[str, Array]:
        """The layers, as `Policy` stores them."""
        return {name: part.detach().cpu().numpy().copy() for name, part in self.net().weights.items()}


class CentralCritic(nn.Module):
    """Each drone's value, from the recurrent states, the true slot errors and the last rewards of its whole team."""

    TRUTHS = 2

    def __init__(self) -> None:
        super().__init__()
        self.encode = nn.Sequential(nn.Linear(HIDDEN + self.TRUTHS, _CRITIC_CODE), nn.ReLU())
        self.judge = nn.Sequential(nn.Linear(2 * _CRITIC_CODE, _CRITIC_CODE), nn.ReLU(), nn.Linear(_CRITIC_CODE, 1))

    def forward(self, hidden: Tensor, truth: Tensor, world: Tensor) -> Tensor:
        """`world` numbers the world of each stream, from zero. The streams are on the last axis but one."""
        codes = self.encode(torch.cat([hidden, truth], dim=-1))
        sizes = torch.bincount(world)
        sums = codes.new_zeros(*codes.shape[:-2], len(sizes), _CRITIC_CODE).index_add_(-2, world, codes)
        return self.judge(torch.cat([codes, (sums / sizes[:, None]).index_select(-2, world)], dim=-1))[..., 0]
