"""3x3 convolution for tracking. On a CPU, wide ones use Winograd's F(4x4, 3x3): a quarter of the products."""

import torch
from torch import Tensor
from torch.nn import functional

_TILE, _SPAN = 4, 6
_POINTS = (0.0, 1.0, -1.0, 2.0, -0.5)  # and infinity; these lose few digits in float32
_MIN_CHANNELS = 96  # with fewer, the transforms cost more than they save
_CELLS_AT_ONCE = 2500


def _evaluation(terms: int) -> Tensor:
    """(6, terms): from a polynomial's coefficients to its values at the points."""
    rows = [[point**power for power in range(terms)] for point in _POINTS] + [[0.0] * (terms - 1) + [1.0]]
    return torch.tensor(rows, dtype=torch.float64, device="cpu")


def _in_two_dimensions(matrix: Tensor) -> Tensor:
    return torch.kron(matrix.contiguous(), matrix.contiguous()).float()


class Convolution:
    """Fixed (O, I, 3, 3) weights and an optional bias, with zero padding. Results are channels-last."""

    def __init__(self, weight: Tensor, bias: Tensor | None = None) -> None:
        self._bias = None if bias is None else bias.detach()
        self._direct = weight.device.type != "cpu" or min(weight.shape[:2]) < _MIN_CHANNELS
        if self._direct:
            self._weight = weight.detach().contiguous(memory_format=torch.channels_last)
        else:
            taps = weight.detach().flatten(2).permute(2, 1, 0)
            self._weight = torch.tensordot(_in_two_dimensions(_evaluation(3)), taps, 1)
            self._spread = _in_two_dimensions(_evaluation(_SPAN).inverse().T)
            self._gather = _in_two_dimensions(_evaluation(_TILE).T)

    def __call__(self, x: Tensor) -> Tensor:
        if self._direct:
            return functional.conv2d(x, self._weight, self._bias, padding=1)
        count, channels, height, width = x.shape
        rows, columns = -(-height // _TILE), -(-width // _TILE)
        padding = 0, 0, 1, _TILE * columns - width + 1, 1, _TILE * rows - height + 1
        output = x.new_empty(count, rows, _TILE, columns, _TILE, self._weight.shape[2])
        at_once = max(1, _CELLS_AT_ONCE // (height * width))
        for part, result in zip(x.permute(0, 2, 3, 1).split(at_once), output.split(at_once), strict=True):
            tiles = functional.pad(part, padding).unfold(1, _SPAN, _TILE).unfold(2, _SPAN, _TILE)
            spread = self._spread @ tiles.permute(4, 5, 0, 1, 2, 3).reshape(_SPAN**2, -1)
            products = spread.view(_SPAN**2, -1, channels) @ self._weight
            cells = (self._gather @ products.flatten(1)).view(_TILE, _TILE, len(part), rows, columns, -1)
            torch.add(cells.permute(2, 3, 0, 4, 1, 5), 0 if self._bias is None else self._bias, out=result)
        return output.flatten(3, 4).flatten(1, 2)[:, :height, :width].permute(0, 3, 1, 2)
