"""When the shutter and the focal length are estimated, and the lens is examined."""

from collections.abc import Sequence

from torch import Tensor

from droid_slam.result import Doubt
from droid_slam.slam.calibration import focal
from droid_slam.slam.calibration.doubts import doubts_of
from droid_slam.slam.calibration.examination import ZOOMING, Finding, examine
from droid_slam.slam.calibration.focal import Unknown
from droid_slam.slam.calibration.readout import estimate_readout
from droid_slam.slam.calibration.tracks import Tracks, sample_tracks
from droid_slam.slam.graph.edge import Edge
from droid_slam.slam.graph.keyframes import KeyframeMap
from droid_slam.slam.graph.window import Window
from droid_slam.slam.start.hypotheses import window_from

_READOUT_KEYFRAMES = 4  # at least this many lie between estimates of the shutter
_FOCAL_SEARCH_UNTIL = 12
_FOCAL_KEYFRAMES = (3, 5, 8, 12, 20, 32)  # the focal length is estimated when there are this many


class Calibrator:
    def __init__(self, unknown: Unknown, *, thorough: bool, is_close: bool = False) -> None:
        """Unless `thorough`, only what is `unknown` is estimated: not the shutter, and nothing is examined.

        A camera that `is_close` to the truth is left alone until the whole map is adjusted.
        """
        self._unknown, self._thorough, self._is_close = unknown, thorough, is_close
        self.tracks: Tracks | None = None
        """From the last adjustment of the whole map."""
        self.finding = Finding()
        """What those tracks say against the lens."""
        self.zoom_is_unsettled = False
        """Hindsight's last estimate of the zoom is far from the one that was tracked with."""
        self._guess: float | None = None
        self._is_stereo = False
        self._focal_due: list[int] = []
        self._readout_due = 0

    @property
    def is_settled(self) -> bool:
        return not self._focal_due

    def begin(self, window: Window) -> None:
        is_open = self._unknown != "nothing" and not (self._is_close or window.map.focal_is_estimated)
        self._is_stereo = window.map.baseline_metres > 0
        if self._thorough and self._guess is None:
            self._guess = float(window.map.intrinsics[0])
        self._focal_due = list(_FOCAL_KEYFRAMES) if is_open else []
        self._readout_due = window.first + _READOUT_KEYFRAMES

    def after_keyframe(self, window: Window) -> None:
        keyframes = window.map
        if self._thorough and len(keyframes) >= self._readout_due:
            self._readout_due = len(keyframes) + max(_READOUT_KEYFRAMES, len(keyframes) // 3)
            free, retired = window.scope()
            estimate_readout(keyframes, retired + window.graph.edges, free)
        if self._focal_due and len(keyframes) - window.first >= self._focal_due[0]:
            search = self._focal_due.pop(0) <= _FOCAL_SEARCH_UNTIL
            submap, edges = window_from(keyframes, window.first, window.all_edges())
            focal.estimate_focal(submap, edges, submap.from_index(1), search, self._guess)
            keyframes.assign(window.first, submap)

    def after_round(self, keyframes: KeyframeMap, edges: Sequence[Edge], free: Tensor, last: bool) -> None:
        if self._thorough and not last:
            estimate_readout(keyframes, edges, free)
        if self._unknown != "nothing":
            focal.estimate_focal(keyframes, edges, free, guess=self._guess)
        if self._unknown == "focal and centre" and keyframes.focal_is_estimated:
            focal.estimate_centre(keyframes, edges, free)
        if self._thorough and last:
            self.tracks, intrinsics = sample_tracks(keyframes, edges), keyframes.intrinsics.cpu().double()
            self.finding = examine(
                self.tracks, intrinsics.numpy(), keyframes.grid, self._unknown != "nothing"
            )

    def doubts(self, frames: int) -> list[Doubt]:
        fault = self.finding.fault or (ZOOMING if self.zoom_is_unsettled else None)
        return doubts_of(fault, frames, was_given=self._unknown == "nothing", is_stereo=self._is_stereo)
