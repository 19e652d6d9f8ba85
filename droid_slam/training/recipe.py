"""What the training loop needs to know about a way of training."""

from typing import Protocol

from numpy.random import Generator
from torch import Tensor
from torch.optim import Optimizer

from droid_slam.network.model import DroidNet
from droid_slam.training.clips import Clips, ClipSource

Outcome = tuple[Tensor, dict[str, Tensor]]
"""The loss and the metrics of one run of the network over a batch."""


class Recipe(Protocol):
    training_clips: ClipSource
    validation_clips: ClipSource | None
    average_decay: float
    """The saved weights are a moving average with this decay per step; 0 saves the latest."""

    def new_network(self) -> DroidNet: ...

    def optimisers(self, network: DroidNet) -> list[Optimizer]: ...

    def learning_rate(self, step: int) -> float: ...

    def loss(self, network: DroidNet, clips: Clips, rng: Generator, step: int) -> Outcome:
        """What step number `step`, counted from 0, descends. It may add gradients of its own beforehand."""

    def validate(self, network: DroidNet, clips: Clips, rng: Generator) -> dict[str, Tensor]: ...
