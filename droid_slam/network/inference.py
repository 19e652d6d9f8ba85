"""The network rearranged for tracking: the same numbers from fewer multiplications.

Maps are (N, H, W, C) throughout, in the network's precision unless said otherwise.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from droid_slam.kernels.layers import Convolution, instance_norm
from droid_slam.network.encoder import PIXEL_DEVIATION, PIXEL_MEAN, Encoder, ResidualBlock
from droid_slam.network.model import DroidNet
from droid_slam.network.update import DAMPING_SCALE


class _Layers:
    """Makes convolutions with their own copies of the weights, on one device and in one precision."""

    def __init__(self, device: torch.device, dtype: torch.dtype) -> None:
        self._device, self._dtype = device, dtype

    def placed(self, weights: Tensor) -> Tensor:
        return weights.detach().to(self._device, self._dtype, copy=True)

    def made(
        self, weight: Tensor, bias: Tensor | None = None, stride: int = 1, relu: bool = False
    ) -> Convolution:
        return Convolution(self.placed(weight), None if bias is None else self.placed(bias), stride, relu)

    def like(self, layer: nn.Module, relu: bool = False) -> Convolution:
        return self.made(layer.get_parameter("weight"), layer.get_parameter("bias"), relu=relu)


class _EncoderLayer:
    """A convolution, perhaps instance norm, perhaps a ReLU, and then the sum with an addend."""

    def __init__(
        self, layers: _Layers, source: nn.Module, stride: int, norm: bool, relu: bool = True
    ) -> None:
        weight, bias = source.get_parameter("weight"), source.get_parameter("bias")
        self._convolve = layers.made(weight, None if norm else bias, stride, relu and not norm)
        self._norm, self._relu = norm, relu

    def __call__(self, maps: Tensor, addend: Tensor | None = None) -> Tensor:
        if self._norm:
            return instance_norm(self._convolve(maps), self._relu, addend)
        return self._convolve(maps, addend)


class _Encoder:
    def __init__(self, layers: _Layers, encoder: Encoder) -> None:
        norm = encoder.instance_norm
        self._first, self._last = _EncoderLayer(layers, encoder.conv1, 2, norm), layers.like(encoder.conv2)
        self._blocks = [
            (
                _EncoderLayer(layers, block.conv1, block.stride, norm),
                _EncoderLayer(layers, block.conv2, 1, norm),
                block.downsample and _EncoderLayer(layers, block.downsample[0], block.stride, norm, False),
            )
            for block in encoder.modules()
            if isinstance(block, ResidualBlock)
        ]

    def __call__(self, images: Tensor) -> Tensor:
        maps = self._first(images)
        for first, second, downsample in self._blocks:
            maps = second(first(maps), downsample(maps) if downsample else maps)
            if downsample:  # Otherwise neither term of the sum is negative.
                maps.relu_()
        return self._last(maps)


class _Update:
    """Convolutions that read the same input run as one, and the context's share runs once per frame."""

    def __init__(self, layers: _Layers, network: DroidNet) -> None:
        operator, width = network.update, network.config.hidden
        gru, context_end = operator.gru, width + network.config.context
        self._appearance, self._motion = (
            [layers.like(encoder[k], relu=True) for k in (0, 2)]
            for encoder in (operator.corr_encoder, operator.flow_encoder)
        )
        gates, summaries = (gru.convz, gru.convr, gru.convq), (gru.convz_glo, gru.convr_glo, gru.convq_glo)
        weight = torch.cat([gate.weight for gate in gates])
        bias = torch.cat(
            [a.get_parameter("bias") + b.get_parameter("bias") for a, b in zip(gates, summaries, strict=True)]
        )
        self.context_share = layers.made(weight[:, width:context_end], bias)
        self._gates_from_hidden = layers.made(weight[: 2 * width, :width])
        self._candidate_from_hidden = layers.made(weight[2 * width :, :width])
        self._from_inputs = layers.made(weight[:, context_end:])
        self._attention = layers.like(gru.w)
        self._from_summary = layers.made(torch.cat([layer.weight for layer in summaries]))

        def of_heads(name: str) -> list[Tensor]:
            return [head.get_parameter(name) for head in (operator.delta, operator.weight)]

        self._heads = layers.made(torch.cat(of_heads("0.weight")), torch.cat(of_heads("0.bias")), relu=True)
        delta, confidence = of_heads("2.weight")
        none = torch.zeros_like(delta)
        side_by_side = torch.cat([torch.cat([delta, none], 1), torch.cat([none, confidence], 1)])
        self._outputs = layers.made(side_by_side, torch.cat(of_heads("2.bias")))

    def __call__(
        self, hidden: Tensor, share: Tensor, correlation: Tensor, motion: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The next hidden state, and (E, H, W, 4) revisions in cells with their confidences' logits.

        As `UpdateOperator.forward`, with the source frames' `share` of the gates in place of their context.
        """
        split = 2 * hidden.shape[3]
        encoded = [
            second(first(maps.to(hidden.dtype)))
            for (first, second), maps in ((self._appearance, correlation), (self._motion, motion))
        ]
        summary = self._attention(hidden).sigmoid_().mul_(hidden).mean((1, 2), keepdim=True)
        shared = self._from_inputs(torch.cat(encoded, 3), share).add_(self._from_summary(summary))
        update, reset = self._gates_from_hidden(hidden).add_(shared[..., :split]).sigmoid_().chunk(2, 3)
        candidate = self._candidate_from_hidden(reset * hidden).add_(shared[..., split:]).tanh_()
        hidden = torch.lerp(hidden, candidate, update)
        return hidden, self._outputs(self._heads(hidden))


class TrackingNetwork:
    """A `DroidNet`'s weights as they are now, on a device. On CUDA they are in half precision."""

    def __init__(self, network: DroidNet, device: torch.device) -> None:
        self.device, self.dtype = device, torch.float16 if device.type == "cuda" else torch.float32
        layers, aggregator = _Layers(device, self.dtype), network.update.agg
        self._hidden = network.config.hidden
        self._features, self._context = _Encoder(layers, network.fnet), _Encoder(layers, network.cnet)
        self.update = _Update(layers, network)
        self._per_edge, self._per_frame = (layers.like(c, True) for c in (aggregator.conv1, aggregator.conv2))
        self._damping = layers.like(aggregator.eta[0])
        self.upsampling_mask = layers.like(aggregator.upmask[0])
        self._pixel_statistics = 255 * torch.tensor([PIXEL_MEAN, PIXEL_DEVIATION], device=device)

    def _normalised(self, images: Tensor) -> Tensor:
        # As long as a row, or the images are worked through three numbers at a time.
        mean, deviation = self._pixel_statistics.repeat(1, images.shape[2]).view(2, -1, 3)
        return images.float().sub_(mean).div_(deviation).to(self.dtype)

    def features(self, images: Tensor) -> Tensor:
        """Of (N, 8H, 8W, 3) uint8 RGB images."""
        return self._features(self._normalised(images))

    def context(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """Such images' first hidden state, and what their context adds to the gates of their edges."""
        encoded = self._context(self._normalised(images))
        hidden, context = encoded[..., : self._hidden], encoded[..., self._hidden :]
        return hidden.tanh(), self.update.context_share(context.relu())

    def pool(self, hidden: Tensor, counts: list[int]) -> Tensor:
        """A state for each source frame, from those of its edges: so many, one after another."""
        means = [edges.mean(0) for edges in self._per_edge(hidden).split(counts)]
        return self._per_frame(torch.stack(means))

    def damping(self, pooled: Tensor) -> Tensor:
        """(N, H, W) float32."""
        return DAMPING_SCALE * functional.softplus(self._damping(pooled)[..., 0].float())
