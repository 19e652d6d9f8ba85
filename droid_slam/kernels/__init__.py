"""The native kernels. Each function runs compiled code for its tensors' device, or else its PyTorch twin."""

from droid_slam.kernels.bundle import bundle_adjust
from droid_slam.kernels.bundle_problem import BundleGraph, BundleReport
from droid_slam.kernels.correlation import feature_pyramid, lookup, lookup_volumes, volume_pyramid
from droid_slam.kernels.diagnosis import diagnose
from droid_slam.kernels.projection import depth_filter, frame_distance, reproject

__all__ = [
    "BundleGraph",
    "BundleReport",
    "bundle_adjust",
    "depth_filter",
    "diagnose",
    "feature_pyramid",
    "frame_distance",
    "lookup",
    "lookup_volumes",
    "reproject",
    "volume_pyramid",
]
