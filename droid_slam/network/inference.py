"""The update operator rearranged for tracking: the same numbers from fewer multiplications."""

import torch
from torch import Tensor
from torch.nn import functional

from droid_slam.network.model import DroidNet
from droid_slam.network.update import EdgeUpdate
from droid_slam.network.winograd import Convolution


def _channels_last(weight: Tensor) -> Tensor:
    return weight.detach().contiguous(memory_format=torch.channels_last)


class FusedUpdate:
    """Convolutions that read the same input run as one, and the context's share runs once per frame."""

    def __init__(self, network: DroidNet) -> None:
        self._operator = operator = network.update
        self._width = width = network.config.hidden
        gru, context_end = operator.gru, width + network.config.context
        gates, summaries = (gru.convz, gru.convr, gru.convq), (gru.convz_glo, gru.convr_glo, gru.convq_glo)
        weight = torch.cat([gate.weight for gate in gates])
        self._gates_from_hidden = Convolution(weight[: 2 * width, :width])
        self._candidate_from_hidden = Convolution(weight[2 * width :, :width])
        self._from_context = _channels_last(weight[:, width:context_end])
        self._from_inputs = Convolution(weight[:, context_end:])
        self._from_summary = _channels_last(torch.cat([layer.weight for layer in summaries]))
        self._bias = torch.cat([a.bias + b.bias for a, b in zip(gates, summaries, strict=True)]).detach()  # type: ignore[operator]

        def joined(name: str) -> list[Tensor]:
            return [head.get_parameter(name).detach() for head in (operator.delta, operator.weight)]

        self._heads = Convolution(torch.cat(joined("0.weight")), torch.cat(joined("0.bias")))
        # Four output channels would fill a quarter of a vector register. As a product with one
        # column per output and tap, the last layers are a plain matrix multiplication.
        self._taps = torch.block_diag(*(w.permute(2, 3, 0, 1).flatten(0, 2) for w in joined("2.weight"))).T
        self._output_bias = torch.cat(joined("2.bias"))
        shifts = torch.eye(9, device=weight.device).view(9, 3, 3)
        outputs = torch.eye(4, device=weight.device).view(4, 2, 2)
        self._gather_taps = _channels_last(torch.einsum("ohc,tyx->ohtcyx", outputs, shifts).flatten(1, 3))

    def context_share(self, context: Tensor) -> Tensor:
        """(N, 3C, H, W): what a source frame's (N, ., H, W) context adds to the gates of all its edges."""
        return functional.conv2d(context, self._from_context, self._bias, padding=1)

    def __call__(
        self, hidden: Tensor, context_share: Tensor, correlation: Tensor, motion: Tensor
    ) -> EdgeUpdate:
        """As `UpdateOperator.forward`, with the result of `context_share` in place of the context."""
        operator, split = self._operator, 2 * self._width
        appearance = operator.corr_encoder(correlation.permute(0, 3, 1, 2))
        inputs = torch.cat([appearance, operator.flow_encoder(motion)], 1).relu_()
        summary = operator.gru.w(hidden).sigmoid_().mul_(hidden).mean((2, 3), keepdim=True)
        shared = self._from_inputs(inputs).add_(context_share)
        shared += functional.conv2d(summary, self._from_summary)

        gates = self._gates_from_hidden(hidden).add_(shared[:, :split])
        update, reset = gates.sigmoid_().chunk(2, 1)
        candidate = self._candidate_from_hidden(reset * hidden)
        candidate = candidate.add_(shared[:, split:]).tanh_()
        hidden = torch.lerp(hidden.to(candidate.dtype), candidate, update)

        heads = self._heads(hidden).relu_()
        taps = (heads.permute(0, 2, 3, 1) @ self._taps).permute(0, 3, 1, 2)
        outputs = functional.conv2d(taps, self._gather_taps, self._output_bias, padding=1)
        outputs = outputs.permute(0, 2, 3, 1).float()
        return EdgeUpdate(hidden, outputs[..., :2], outputs[..., 2:].sigmoid())
