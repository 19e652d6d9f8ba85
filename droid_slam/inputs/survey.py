"""A look at a few frames before tracking, to find what the files do not say."""

import logging
from collections.abc import Sequence
from contextlib import closing
from itertools import islice

import numpy as np

from droid_slam.inputs.bars import find_picture, has_black_side
from droid_slam.inputs.calibration import Calibration
from droid_slam.inputs.framing import Framing, off_centre
from droid_slam.inputs.levels import EightBit, find_levels
from droid_slam.inputs.options import InputOptions
from droid_slam.inputs.parallax import halves, is_side_by_side
from droid_slam.inputs.shots import Shot, ShotReader, size_of

FIRST_SHOTS = 3
SPREAD_SHOTS = 6
"""Taken as well where the first cannot settle the matter."""
SEQUENTIAL_REACH = 150
"""How many frames they are spread over in a video or bag, where each one on the way has to be read."""

logger = logging.getLogger(__name__)


def further_shots(reader: ShotReader, first: Sequence[Shot]) -> list[Shot]:
    """A black side may be a dark scene or a fade, and deep pixels may use more of their range later."""
    lacks_partners = (reader.right or reader.depth) and all(shot.partner is None for shot in first)

    def settles(shot: Shot) -> bool:
        return shot.pixels.dtype == np.uint8 and not lacks_partners and not has_black_side(shot.pixels)

    if settles(first[0]):
        return []
    reach = reader.length or SEQUENTIAL_REACH
    if not reader.left.paths:
        reach = min(reach, max(SEQUENTIAL_REACH // reader.selected.step, SPREAD_SHOTS))
    places = {
        place
        for step in range(SPREAD_SHOTS)
        if (place := (reach - 1) * (step + 1) // SPREAD_SHOTS) >= len(first)
    }
    taken = []
    with closing(reader.shots(places)) as shots:
        for shot in islice(shots, len(places)):
            taken.append(shot)
            if settles(shot):
                break
    return taken


def _is_of_one_camera(calibration: Calibration | None, size: tuple[int, int]) -> bool:
    """Whether it describes the whole frame, and not a half."""
    if calibration is None or calibration.size:
        return calibration is not None and calibration.size == size and calibration.right is None
    return off_centre(calibration, size) < off_centre(calibration, (size[0] // 2, size[1])) / 2


def _holds_two_views(images: Sequence[np.ndarray], calibration: Calibration | None, name: str) -> bool:
    if not is_side_by_side(images):
        return False
    if _is_of_one_camera(calibration, size_of(images[0])):
        logger.warning(
            f"{name} looks like side-by-side stereo, but the calibration is for the whole frame: "
            "pass --side-by-side with a calibration of one view, or --no-side-by-side."
        )
        return False
    logger.warning(
        f"{name} is side-by-side stereo, so its halves are taken as two cameras; "
        "--side-by-side confirms that, and --no-side-by-side keeps the frames whole."
    )
    return True


def survey(
    shots: Sequence[Shot], reader: ShotReader, calibration: Calibration | None, options: InputOptions
) -> tuple[Framing, tuple[float, float] | None]:
    """Where the picture lies in the stored frames, and its levels of black and white if it is deep."""
    stored, name = size_of(shots[0].pixels), reader.left.name
    pictures = [shot.pixels for shot in shots]
    if reader.right:
        pictures += [shot.partner for shot in shots if shot.partner is not None]
    pictures = [pixels for pixels in pictures if size_of(pixels) == stored]
    levels = find_levels(pictures)
    images = list(map(EightBit(levels), pictures))

    side_by_side = options.side_by_side
    if side_by_side is None:
        side_by_side = not (reader.right or reader.depth) and _holds_two_views(images, calibration, name)
    if side_by_side:
        images = [half for image in images for half in halves(image)]
    view = size_of(images[0])
    framing = Framing(stored, side_by_side, (0, 0, *view) if options.keep_bars else find_picture(images))
    if framing.size != view:
        logger.warning(
            f"The black bars of {name} are cropped, which leaves {framing.size[0]}x{framing.size[1]} "
            f"of {view[0]}x{view[1]} pixels; --keep-bars keeps them."
        )
        levels = find_levels([framing.cut(pixels) for pixels in pictures])
    if side_by_side and calibration is None and view[0] < view[1]:
        logger.warning(f"If the views of {name} are squeezed to half their width, they need --calib.")
    return framing, levels
