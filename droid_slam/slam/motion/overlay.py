"""Finds what is fixed to the camera: a dashboard, a caption, a logo, a drone's legs.

While the scene passes by, the direction of the image's gradient at a pixel keeps changing. On an overlay
it does not.
"""

import math
from collections.abc import Iterable, Sequence
from threading import Thread

import cv2
import numpy as np

SAMPLES = 24
"""Frames spread over a clip that settle the matter."""

_AREA = 360 * 480  # pixels that a sample is reduced to
_MIN_SAMPLES = 8
_REVIEWED_AT = (10, 13, 16)  # samples
_MIN_CHANGE = 0.35  # of the strong gradients must have turned, for a frame to count as a new view
_NOISE = 6.0  # a Sobel gradient this small has no direction
_STRONG = 0.8  # the length of a softened unit gradient
_SAME_DIRECTION = 0.64  # the product of two such gradients
_STEADY = 0.88  # the length of its mean over the samples
_REACH = 0.025  # of the image's diagonal: the neighbourhood that votes, and the gaps that are closed
_MIN_STEADY_SHARE = 0.02  # of a neighbourhood
_MIN_CORNERNESS = 0.12  # the weaker over the stronger direction; a line may slide along itself
_MOST_OF_TEXTURE = 0.6  # if more is steady, it is the camera that stands still
# Where a vehicle is heading, the far scene hardly moves. So an overlay must not be centred within the first
# share of each side from the image's centre, nor reach within the second.
_MIDDLE, _AHEAD = 0.22, 0.08
_MARGIN = 0.006  # of the diagonal


def directions(image: np.ndarray) -> np.ndarray:
    """(2, h, w) gradients of a reduced (H, W[, 3]) uint8 image: unit vectors, but shorter where faint."""
    zoom = min(1.0, math.sqrt(_AREA / math.prod(image.shape[:2])))
    grey = image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
    size = [max(1, round(zoom * side)) for side in grey.shape[::-1]]
    while grey.shape[1] >= 2 * size[0]:  # Averaging is several times faster by a factor of two.
        grey = cv2.resize(grey, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    grey = cv2.resize(grey, size, interpolation=cv2.INTER_AREA)
    gradients = np.array(cv2.spatialGradient(grey), np.float32)
    gradients /= np.sqrt(_dot(gradients, gradients) + _NOISE**2)
    return gradients


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("cyx,cyx->yx", a, b)


def is_new_view(before: np.ndarray, after: np.ndarray) -> bool:
    """Of two results of `directions`. A camera that rests must not vote twice."""
    strong = _dot(before, before) > _STRONG**2
    turned = strong & (_dot(before, after) < _SAME_DIRECTION)
    return bool(np.count_nonzero(turned) > _MIN_CHANGE * np.count_nonzero(strong))


def _reach(view: np.ndarray) -> int:
    return round(_REACH * math.hypot(*view.shape[1:]))


def _steady_regions(views: Sequence[np.ndarray], least: float) -> np.ndarray:
    """(h, w) bool: the pixels that are at least so steady, and lie among others of several directions."""
    mean = sum(views[1:], views[0]) / len(views)
    steady = _dot(mean, mean) > least**2
    x, y = mean * steady
    xx, yy, xy = (cv2.blur(product, (2 * _reach(mean) + 1,) * 2) for product in (x * x, y * y, x * y))
    middle, gap = (xx + yy) / 2, cv2.magnitude((xx - yy) / 2, xy)
    return steady & (2 * middle > _MIN_STEADY_SHARE) & (middle - gap > _MIN_CORNERNESS * (middle + gap))


def _closed(seeds: np.ndarray, reach: int) -> np.ndarray:
    """Fills the gaps between seeds, and between them and the image's border."""
    padded = np.pad(seeds.astype(np.uint8), 1, constant_values=1)
    square = np.ones((2 * reach + 1,) * 2, np.uint8)
    closed = cv2.morphologyEx(padded, cv2.MORPH_CLOSE, square)[1:-1, 1:-1]
    return np.minimum(closed, cv2.dilate(seeds.astype(np.uint8), square, iterations=2))


def find_overlay(views: Sequence[np.ndarray], size: tuple[int, int]) -> np.ndarray:
    """(H, W) bool of this `size`, from the `directions` of frames that are each a new view."""
    nothing = np.zeros(size, bool)
    if len(views) < _MIN_SAMPLES:
        return nothing
    seeds, reach = _steady_regions(views, _STEADY), _reach(views[0])
    height, width = seeds.shape
    if (
        not 0
        < seeds.sum()
        < _MOST_OF_TEXTURE * np.mean([(_dot(v, v) > _STRONG**2).sum() for v in views[::4]])
    ):
        return nothing
    _, labels, statistics, centroids = cv2.connectedComponentsWithStats(_closed(seeds, reach))
    is_outer = np.abs(centroids / (width, height) - 0.5).max(1) > _MIDDLE
    ahead = tuple(slice(round((0.5 - _AHEAD) * side), round((0.5 + _AHEAD) * side)) for side in seeds.shape)
    is_large = statistics[:, cv2.CC_STAT_AREA] > reach**2
    overlay = np.isin(
        labels, np.setdiff1d(np.flatnonzero(is_outer & is_large), [0, *np.unique(labels[ahead])])
    )
    margin = np.ones((2 * round(_MARGIN * math.hypot(height, width)) + 1,) * 2, np.uint8)
    return (
        cv2.resize(cv2.dilate(overlay.astype(np.uint8), margin), size[::-1], interpolation=cv2.INTER_NEAREST)
        > 0
    )


def overlay_of(images: Iterable[np.ndarray]) -> np.ndarray:
    """(H, W) bool, from (H, W[, 3]) uint8 frames spread over a clip.

    Once the others could no longer make anything steady, they are not asked for: a video is costly to read.
    """
    views: list[np.ndarray] = []
    for image in images:
        view, size = directions(image), (image.shape[0], image.shape[1])
        if not views or is_new_view(views[-1], view):
            views.append(view)
            needed = 1 - (1 - _STEADY) * SAMPLES / len(views)
            if len(views) in _REVIEWED_AT and not _steady_regions(views, needed).any():
                return np.zeros(size, bool)
    return find_overlay(views, size)


class RunningOverlay:
    """The same for a stream: the samples are spread ever more thinly over all that has been seen."""

    def __init__(self, size: tuple[int, int]) -> None:
        self.mask = np.zeros(size, bool)
        self._views: list[np.ndarray] = []
        self._interval, self._due = 2, 0
        self._thread: Thread | None = None

    def update(self, row: int, image: np.ndarray, in_background: bool = False) -> None:
        """`in_background` spares a live camera's thread, and the mask then comes a frame or two later."""
        if row < self._due or (self._thread and self._thread.is_alive()):
            return
        self._due = row + self._interval
        if in_background:
            self._thread = Thread(target=self._add, args=(image.copy(),), name="droid-slam-overlay")
            self._thread.start()
        else:
            self._add(image)

    def wait(self) -> None:
        if self._thread:
            self._thread.join()

    def _add(self, image: np.ndarray) -> None:
        view = directions(image)
        if self._views and not is_new_view(self._views[-1], view):
            return
        self._views.append(view)
        if len(self._views) % (_MIN_SAMPLES // 2) == 0:
            self.mask = find_overlay(self._views, self.mask.shape)
        if len(self._views) == SAMPLES:
            self._views, self._interval = self._views[1::2], 2 * self._interval
