"""What a SLAM system is to its caller, and the parts that are passed in to one."""

import time
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from threading import Event
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from droid_slam.result import Doubt
from droid_slam.slam.assumptions import Assumptions, Travel
from droid_slam.slam.graph.concurrent import ConcurrentBackend
from droid_slam.slam.graph.edge import Edge, Matcher
from droid_slam.slam.graph.frame import Frame
from droid_slam.slam.graph.inertial import Inertial
from droid_slam.slam.graph.keyframes import KeyframeMap
from droid_slam.slam.graph.schedule import Schedule
from droid_slam.slam.graph.trajectory import Trajectory
from droid_slam.slam.graph.window import Window


class SelfCalibration(Protocol):
    """Estimates what is not known of the camera, at the moments at which a system calls it."""

    @property
    def is_settled(self) -> bool:
        """Whether the frontend's keyframes will no longer be moved by a new estimate."""

    def begin(self, window: Window) -> None:
        """A submap begins."""

    def after_keyframe(self, window: Window) -> None: ...

    def after_round(self, keyframes: KeyframeMap, edges: Sequence[Edge], free: Tensor, last: bool) -> None:
        """After a round of the backend; `free` is (N,) bool, the poses that may move."""

    def doubts(self, frames: int) -> list[Doubt]:
        """What the last adjustment of the whole map says against the lens, in a run of so many frames."""


class Parts(NamedTuple):
    keyframes: KeyframeMap
    make_matcher: Callable[[torch.device], Matcher]
    calibration: SelfCalibration
    backend_device: torch.device
    asynchronous: bool
    two_pass: bool  # whether `finish` will be given the frames again
    assumptions: Assumptions
    solves_focal: bool
    inertial: Inertial | None = None


class SecondOpinion(NamedTuple):
    """(N,) bool: what other attempts at the same frames found."""

    confirmed: np.ndarray  # the same motion
    disputed: np.ndarray  # another one that fits about as well, and none the same


class System(ABC):
    schedule: Schedule
    trajectory: Trajectory
    places_frames_again = False
    """Whether a frame's pose is meant to be found once more, from its image, after the backend."""

    def __init__(self, parts: Parts) -> None:
        self.map, self.parts = parts.keyframes, parts
        self.matcher = parts.make_matcher(self.map.device)
        self.submaps_with_depth: set[int] = set()
        self.counts = {"edges": 0, "loops": 0}
        self.timings: dict[str, float] = defaultdict(float)
        self.second_opinion: SecondOpinion | None = None
        self.travel: Travel | None = None  # that a survey has seen, and the path is held against
        self._stop = Event()
        self._concurrent: ConcurrentBackend | None = None

    @abstractmethod
    def track(self, frame: Frame) -> None: ...

    @abstractmethod
    def pose(self, row: int) -> Tensor | None:
        """(7,) world-to-camera pose of the newest frame, if it is known."""

    @abstractmethod
    def adjust(self, count: int) -> None:
        """A global adjustment, of `count` updates where a system counts them. Tracking may go on."""

    @abstractmethod
    def finish(self, frames: Iterable[Frame] | None = None) -> None:
        """Adjust the whole map, and give every frame its last pose. `frames` are all of them again."""

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.timings[stage] += time.perf_counter() - start

    @contextmanager
    def _on_backend_device(self) -> Iterator[KeyframeMap]:
        """A copy of the map to adjust, which then takes its place."""
        with self.timed("backend"):
            self._collect(wait=True)
            copy = self.map.subset(range(len(self.map)), self.parts.backend_device)
            yield copy
            self.map.assign(0, copy)

    def _collect(self, wait: bool = False) -> None:
        if self._concurrent is not None:
            self._concurrent.collect(wait)

    def _serve_concurrent_backend(self, is_settled: bool) -> None:
        self._collect()
        if self._concurrent is not None and is_settled:
            self._concurrent.launch()

    def close(self) -> None:
        """End the backend's thread, if there is one."""
        if self._concurrent is not None:
            self._concurrent.close()
            self._concurrent = None
