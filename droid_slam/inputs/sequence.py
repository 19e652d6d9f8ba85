"""Any input, opened as a camera and a stream of frames."""

import logging
import sys
from collections.abc import Collection, Generator
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from pathlib import Path

from droid_slam.errors import InputError
from droid_slam.geometry.camera import Camera, StereoRig
from droid_slam.geometry.zoom import Zoom
from droid_slam.inputs.calibration import read_calibration, right_mount, stereo_rig
from droid_slam.inputs.depth import DepthReader
from droid_slam.inputs.files import as_depth
from droid_slam.inputs.frames import Frame, FrameMaker
from droid_slam.inputs.framing import Framing
from droid_slam.inputs.images import exif_camera, exif_zoom
from droid_slam.inputs.imu import open_imu
from droid_slam.inputs.masks import MaskReader
from droid_slam.inputs.opening import open_source
from droid_slam.inputs.options import InputOptions, Mode
from droid_slam.inputs.parallax import are_swapped
from droid_slam.inputs.prefetch import Pace
from droid_slam.inputs.registration import check_registration
from droid_slam.inputs.repeats import SaidOnce
from droid_slam.inputs.shots import Shot, ShotReader, size_of
from droid_slam.inputs.source import Source
from droid_slam.inputs.spherical import find_coverage
from droid_slam.inputs.survey import FIRST_SHOTS, further_shots, survey

__all__ = ["Frame", "InputOptions", "Sequence", "open_sequence"]

_SEQUENTIAL_REACH = 400  # frames of a video or bag, each of which has to be read on the way to a sample

logger = logging.getLogger(__name__)


def _choose_mode(source: Source, options: InputOptions, has_right: bool) -> Mode:
    wants_stereo = any(
        option is not None for option in (options.right, options.right_calib, options.baseline)
    )
    if options.mode:
        return options.mode
    if options.depth is not None or (source.depth and not wants_stereo):
        return "rgbd"
    if wants_stereo:
        return "stereo"
    if not has_right:
        return "mono"
    left = source.calibration()
    if left and right_mount(left, left.right or source.right_calibration(), None) is not None:
        return "stereo"
    logger.warning(
        "The right camera is left out, as its place is unknown; stereo needs --calib and --baseline."
    )
    return "mono"


def _shot_reader(source: Source, options: InputOptions, mode: Mode) -> ShotReader:
    if mode == "rgbd" and not source.depth:
        raise InputError(f"RGB-D needs depth, which {source.left.name} lacks: pass --depth.")
    stop = options.start + options.max_frames * options.stride if options.max_frames else sys.maxsize
    return ShotReader(
        left=source.left,
        right=source.right() if source.right and mode == "stereo" and not options.side_by_side else None,
        depth=as_depth(source.depth()) if source.depth and mode == "rgbd" else None,
        selected=range(options.start, stop, options.stride),
    )


def _depth_reader(source: Source, options: InputOptions) -> DepthReader:
    calibration = source.calibration()
    stated = (calibration.depth_scale if calibration else None) or source.depth_scale
    return DepthReader(options.depth_scale, stated, source.usual_depth_scale)


def _rig(source: Source, options: InputOptions, framing: Framing) -> StereoRig:
    if (left := source.calibration()) is None:
        raise InputError("Stereo needs a calibration: pass --calib, or --mode mono to do without.")
    given = options.right_calib
    right = read_calibration(given) if given else left.right or source.right_calibration()
    right = framing.calibration_for(right) if right else None
    return stereo_rig(framing.calibration_for(left), right, framing.size, options.baseline)


def _camera(source: Source, framing: Framing, first: Shot) -> Camera | None:
    if calibration := source.calibration():
        return framing.calibration_for(calibration).camera_for(framing.size)
    return exif_camera(source.left.paths[first.index], framing.size) if source.left.paths else None


def _checked(maker: FrameMaker, shots: list[Shot], camera: Camera | StereoRig | None) -> FrameMaker:
    """Holds what we were told of the right images and the depth against the frames themselves."""
    frames = list(maker.frames(shots))
    if depth := maker.reader.depth:
        check_registration([(f.image, f.depth) for f in frames if f.depth is not None], depth.name)
    pairs = [(frame.image, frame.right) for frame in frames if frame.right is not None]
    if not (isinstance(camera, StereoRig) and are_swapped(pairs, camera)):
        return maker
    if maker.read_mask:
        raise InputError(
            "The left and right images are swapped: exchange them, and pass the left one's masks."
        )
    logger.warning("The left and right images are swapped, so they are used the other way round.")
    return replace(maker, swapped=True)


class Sequence:
    """Iterates over `Frame`s, decoding each when asked.

    Unless `live`, it can be iterated again, with the same frames and without repeating a warning.
    `camera` is in the frames' pixels: a StereoRig in stereo mode, and None if nothing is known.
    If `calibrated` is false it is at most a guess, and the focal length must be solved for.
    `crop` is the x, y, width and height of the frames within the stored pictures.
    `paths` are the left images' files by `Frame.index`, where each is one.
    `pace` is None unless the input goes on without waiting for the tracker.
    """

    def __init__(self, name: str, source: Source, options: InputOptions) -> None:
        self.name, self.layout, self.live, self.timed = name, source.layout, source.live, source.left.timed
        self.paths = source.left.paths
        self.read_imu = partial(open_imu, name, source, options)
        self.calibrated = source.calibration() is not None
        self.mode = _choose_mode(source, options, bool(source.right))
        self._reader = _shot_reader(source, options, self.mode)
        self.length = self._reader.length
        self._once = SaidOnce()
        with self._once.block(), ExitStack() as on_failure:
            self._rest = on_failure.enter_context(closing(self._reader.shots()))
            self._first = list(islice(self._rest, FIRST_SHOTS))
            if not self._first:
                after = f" from frame {options.start} on" if options.start else ""
                raise InputError(f"{self.name} has no readable frame{after}.")
            self._settle(source, options)
            on_failure.pop_all()
        waits = not self.live or source.is_recording() or options.keep_frames
        self.pace = None if waits else Pace(in_bursts=self.layout == "stream")

    def _settle(self, source: Source, options: InputOptions) -> None:
        reader, first = self._reader, self._first[0]
        reader.check_some_sizes(size_of(first.pixels))
        shots = self._first + ([] if self.live else further_shots(reader, self._first))
        shots = [shot for shot in shots if size_of(shot.pixels) == size_of(first.pixels)]
        if sphere := find_coverage(source, shots, options):
            options = replace(options, side_by_side=False, keep_bars=True)
        framing, levels = survey(shots, reader, source.calibration(), options)
        if sphere:
            framing = replace(framing, crop=(0, 0, *sphere.first_eye(framing.stored)))
        self.size, self.crop = framing.size, framing.crop
        if framing.side_by_side and not source.right:
            self.mode = _choose_mode(source, options, has_right=True)
        stereo = self.mode == "stereo"
        if stereo and not (reader.right or framing.side_by_side):
            raise InputError(
                f"Stereo needs right images, which {reader.left.name} lacks: pass --right or --side-by-side."
            )
        self.camera = _rig(source, options, framing) if stereo else _camera(source, framing, first)
        if sphere:
            self.camera, self.calibrated = sphere.camera(framing.size), True
        masks = options.masks
        maker = FrameMaker(
            reader=reader,
            framing=framing,
            levels=levels,
            stereo=stereo,
            read_depth=_depth_reader(source, options),
            read_mask=None if masks is None else MaskReader(Path(masks), source.left, options.invert_masks),
        )
        self._maker = _checked(maker, shots, self.camera)

    @property
    def skipped(self) -> int:
        """Unreadable frames met so far."""
        return len(self._reader.skipped)

    def __iter__(self) -> Generator[Frame, None, None]:
        first, self._first = self._first, []
        if not first and self.live:
            raise InputError(f"{self.name} can be read only once.")
        with closing(self._rest if first else self._reader.shots()) as rest:
            yield from self._once.during(self._maker.frames(chain(first, rest)))

    def _frames_at_places(self, places: Collection[int]) -> Generator[Frame, None, None]:
        with closing(self._reader.shots(places)) as shots:
            yield from self._once.during(self._maker.frames(islice(shots, len(places))))

    def frames_at(self, indices: Collection[int]) -> Generator[Frame, None, None]:
        """The frames with these values of `Frame.index` again, in order. No other is decoded."""
        return self._frames_at_places({self._reader.selected.index(index) for index in indices})

    def sample(self, count: int) -> Generator[Frame, None, None]:
        """Up to `count` frames spread over the input, or over its beginning if it must be read in order."""
        reach = self.length or _SEQUENTIAL_REACH
        if not self._reader.left.paths:
            reach = min(reach, max(count, _SEQUENTIAL_REACH // self._reader.selected.step))
        return self._frames_at_places({(reach - 1) * step // (count - 1) for step in range(count)})

    def within_reach(self) -> range:
        """`Frame.index` of all frames, or of the first ones if the input must be read in order."""
        selected = self._reader.selected[: self.length or _SEQUENTIAL_REACH]
        return selected if self.paths else selected[: max(1, _SEQUENTIAL_REACH // selected.step)]

    def stated_zoom(self) -> Zoom | None:
        """Each frame's focal length over that of `camera`, where photos state different ones."""
        from_exif = self.camera is not None and not self.calibrated and self._reader.left.paths
        return exif_zoom(self._reader.left, self._reader.selected) if from_exif else None

    def close(self) -> None:
        """Release a sequence that was never iterated."""
        if self._first:
            self._first = []
            self._rest.close()


def open_sequence(source: str | Path, options: InputOptions | None = None) -> Sequence:
    """A folder, dataset, video, bag, stream URL or camera index. Its first frames are read and checked."""
    options = options or InputOptions()
    opened = open_source(source, options)
    return Sequence(opened.left.name if opened.live else str(source), opened, options)
