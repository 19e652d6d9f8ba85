"""One training process among several: started by torchrun, by `--gpus N`, or alone."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta

import torch
from torch import distributed

from droid_slam.errors import InputError

# The others wait while one process validates, or measures a data set for the first time.
_PATIENCE = timedelta(hours=4)


@dataclass(frozen=True)
class Process:
    device: torch.device
    rank: int = 0
    count: int = 1

    @property
    def leads(self) -> bool:
        """The leader validates, and writes the logs and checkpoints."""
        return self.rank == 0

    def anywhere(self, condition: bool) -> bool:
        """Whether the condition holds in any process. All of them must ask."""
        if self.count == 1:
            return condition
        votes = torch.tensor(int(condition), device=self.device)
        distributed.all_reduce(votes)
        return bool(votes)


def under_torchrun() -> bool:
    return "LOCAL_RANK" in os.environ


@contextmanager
def joined() -> Iterator[Process]:
    """This process, in the group that torchrun's environment describes: NCCL on GPUs, gloo on CPUs."""
    device = torch.device("cpu")
    if torch.cuda.is_available():
        index = int(os.environ.get("LOCAL_RANK", 0))
        if index >= torch.cuda.device_count():
            raise InputError(f"There are more training processes than the {torch.cuda.device_count()} GPUs.")
        device = torch.device("cuda", index)
        torch.cuda.set_device(device)
    if not under_torchrun():
        yield Process(device)
        return
    distributed.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=_PATIENCE)
    try:
        yield Process(device, distributed.get_rank(), distributed.get_world_size())
    finally:
        distributed.destroy_process_group()
