"""Short lists of indices as tensors. The same few recur, and on a GPU each new one is an upload."""

import functools
from collections.abc import Iterable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

_Item = TypeVar("_Item")

_LONGEST_KEPT = 1024


def _made(values: tuple[int, ...], device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=torch.int64, device=device)


_kept = functools.lru_cache(maxsize=64)(_made)


def index_tensor(values: Iterable[int], device: torch.device) -> Tensor:
    """(N,) int64. It may be shared, so it must not be written to."""
    listed = tuple(values)
    return (_kept if len(listed) <= _LONGEST_KEPT else _made)(listed, device)


def distinct(items: Sequence[_Item], device: torch.device) -> tuple[list[_Item], Tensor]:
    """The items without repeats, and the place of each given one among those."""
    places = {item: place for place, item in enumerate(dict.fromkeys(items))}
    return list(places), index_tensor(map(places.__getitem__, items), device)
