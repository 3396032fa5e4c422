"""The policy of `mappo` in torch, its distribution of actions, and its critic."""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution, Normal

from flockopt.arrays import Array
from flockopt.controllers.learned.layout import Layout
from flockopt.controllers.learned.recurrent import HIDDEN, OUTPUTS, Decision, decide, weight_shapes

_LOG_SPREAD = -1.5  # at the start: of a velocity as a share of the speed, or of a place in metres
_CRITIC_CODE = 64


class RecurrentPolicy(nn.Module):
    """It starts with no urge to move. Its messages start at random, or their readers would have no gradient."""

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self._layout = layout
        self.layers = nn.ModuleDict({name: nn.Linear(*shape) for name, shape in weight_shapes(layout).items()})
        self.log_spread = nn.Parameter(torch.full((1,), _LOG_SPREAD))
        with torch.no_grad():
            for name, layer in self.layers.items():
                if name.endswith("_gains"):
                    moving = weight_shapes(layout)[name][1] // OUTPUTS if name in ("own_gains", "link_gains") else None
                    for parameter in layer.parameters():
                        parameter[:moving] = 0.0

    def forward(self, rows: Tensor, memory: Tensor) -> Decision:
        return decide(torch, self._weights(), self._layout, rows, memory)

    def spread(self) -> Tensor:
        return self.log_spread.exp()

    def arrays(self) -> dict[str, Array]:
        """The layers, as `Policy` stores them."""
        return {name: part.detach().cpu().numpy().copy() for name, part in self._weights().items()}

    def _weights(self) -> dict[str, Any]:
        layers: Any = self.layers.items()
        return {
            f"{name}.{kind}": part
            for name, layer in layers
            for kind, part in (("weights", layer.weight.T), ("biases", layer.bias))
        }


class ChoiceAndMove(Distribution):
    """An action is the number of a choice, and then a move that is normal round that choice's mean."""

    arg_constraints: ClassVar[dict] = {}

    def __init__(self, logits: Tensor, means: Tensor, spread: Tensor) -> None:
        super().__init__(logits.shape[:-1], torch.Size([4]), validate_args=False)
        self._choices = Categorical(logits=logits, validate_args=False)
        self._means = means
        self._spread = spread

    def sample(self, sample_shape: Any = ()) -> Tensor:
        choice = self._choices.sample()
        return torch.cat([choice[..., None], self._move(choice).sample()], dim=-1)

    def log_prob(self, value: Tensor) -> Tensor:
        choice = value[..., 0].long()
        return self._choices.log_prob(choice) + self._move(choice).log_prob(value[..., 1:]).sum(dim=-1)

    def entropy(self) -> Tensor:
        """Of the choice alone: a bonus for the move's would keep it from becoming precise."""
        return self._choices.entropy()

    def _move(self, choice: Tensor) -> Normal:
        mean = torch.take_along_dim(self._means, choice[..., None, None], dim=-2)[..., 0, :]
        return Normal(mean, self._spread, validate_args=False)


class CentralCritic(nn.Module):
    """Each drone's value, from the recurrent states, the true slot errors and the last rewards of its whole team."""

    TRUTHS = 2

    def __init__(self) -> None:
        super().__init__()
        self.encode = nn.Sequential(nn.Linear(HIDDEN + self.TRUTHS, _CRITIC_CODE), nn.ReLU())
        self.judge = nn.Sequential(nn.Linear(2 * _CRITIC_CODE, _CRITIC_CODE), nn.ReLU(), nn.Linear(_CRITIC_CODE, 1))

    def forward(self, memory: Tensor, truth: Tensor, world: Tensor) -> Tensor:
        """`world` numbers the world of each stream, from zero. The streams are on the last axis but one."""
        codes = self.encode(torch.cat([memory[..., :HIDDEN], truth], dim=-1))
        return self.judge(torch.cat([codes, self.team_mean(codes, world)], dim=-1))[..., 0]

    @staticmethod
    def team_mean(values: Tensor, world: Tensor) -> Tensor:
        sizes = torch.bincount(world)
        sums = values.new_zeros(*values.shape[:-2], len(sizes), values.shape[-1]).index_add_(-2, world, values)
        return (sums / sizes[:, None]).index_select(-2, world)
