"""Which clips a step sees. They follow from the seed, the step and the process, so that resuming is exact."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from torch.utils.data import DataLoader, Dataset

from droid_slam.training.clips import Clips, ClipSource, join_clips
from droid_slam.training.options import TrainingOptions


@dataclass(frozen=True)
class _Batches(Dataset):
    source: ClipSource
    options: TrainingOptions
    rank: int

    def __getitem__(self, step: int) -> tuple[Clips, Generator]:
        rng = np.random.default_rng([self.options.seed, step, self.rank])
        return join_clips([self.source.sample(rng) for _ in range(self.options.batch)]), rng


def batches(
    source: ClipSource, options: TrainingOptions, rank: int, first_step: int
) -> Iterator[tuple[Clips, Generator]]:
    """For each remaining step, its clips and the generator for its other random choices."""
    steps = range(first_step, options.steps)
    return iter(DataLoader(_Batches(source, options, rank), None, sampler=steps, num_workers=options.workers))
