"""The residual encoder that gives features and context, one cell per 8x8 pixels."""

from torch import Tensor, nn
from torch.nn import functional

PIXEL_MEAN = (0.485, 0.456, 0.406)
PIXEL_DEVIATION = (0.229, 0.224, 0.225)


def conv(inputs: int, outputs: int, kernel: int, stride: int = 1) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, kernel, stride, padding=kernel // 2)


def normalise_images(images: Tensor) -> Tensor:
    """(N, 3, H, W) floating-point RGB in 0..255, as the encoders take it."""
    # As long as a row, or channels-last images are worked through three numbers at a time.
    mean, deviation = (
        255 * images.new_tensor(values).repeat(images.shape[-1], 1).T[:, None]
        for values in (PIXEL_MEAN, PIXEL_DEVIATION)
    )
    return (images - mean).div_(deviation)


def _norm(x: Tensor, enabled: bool) -> Tensor:
    # One group per channel is instance norm, and unlike `instance_norm` it keeps channels-last.
    return functional.group_norm(x, x.shape[1]) if enabled else x


def _subsampled(x: Tensor, stride: int) -> Tensor:
    # Copied, in the layout that it has: convolutions on MPS misread a view with gaps.
    return x[..., ::stride, ::stride].clone()


class ResidualBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int, instance_norm: bool) -> None:
        super().__init__()
        self.stride, self.instance_norm = stride, instance_norm
        self.conv1 = conv(inputs, outputs, 3, stride)
        self.conv2 = conv(outputs, outputs, 3)
        self.downsample = nn.Sequential(conv(inputs, outputs, 1)) if stride > 1 else None

    def forward(self, x: Tensor) -> Tensor:
        y = _norm(self.conv1(x), self.instance_norm).relu_()
        y = _norm(self.conv2(y), self.instance_norm).relu_()
        if self.downsample is not None:
            # Sliced, not strided: the backward pass of a narrow strided 1x1 convolution crashes on CPUs.
            x = _norm(self.downsample(_subsampled(x, self.stride)), self.instance_norm)
        return (x + y).relu_()


class Encoder(nn.Module):
    def __init__(self, stages: tuple[int, int, int], outputs: int, instance_norm: bool) -> None:
        super().__init__()
        self.instance_norm = instance_norm

        def stage(inputs: int, width: int, stride: int) -> nn.Sequential:
            return nn.Sequential(
                ResidualBlock(inputs, width, stride, instance_norm),
                ResidualBlock(width, width, 1, instance_norm),
            )

        self.conv1 = conv(3, stages[0], 7, stride=2)
        self.layer1 = stage(stages[0], stages[0], 1)
        self.layer2 = stage(stages[0], stages[1], 2)
        self.layer3 = stage(stages[1], stages[2], 2)
        self.conv2 = conv(stages[2], outputs, 1)

    def forward(self, images: Tensor) -> Tensor:
        """(N, 3, H, W) normalised images to (N, C, H/8, W/8)."""
        x = _norm(self.conv1(images), self.instance_norm).relu_()
        return self.conv2(self.layer3(self.layer2(self.layer1(x))))
