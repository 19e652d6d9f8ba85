"""The channel widths of a network."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NetworkConfig:
    """The defaults are those of the published weights."""

    feature_stages: tuple[int, int, int] = (32, 64, 128)
    context_stages: tuple[int, int, int] = (32, 64, 128)
    features: int = 128
    hidden: int = 128
    context: int = 128
    correlation: int = 128
    motion_stages: tuple[int, int] = (128, 64)
    heads: int = 128
    aggregation: int = 128

    @property
    def is_published_size(self) -> bool:
        return self == NetworkConfig()
