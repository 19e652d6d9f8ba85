"""Tells the user of a lens that does not fit the footage."""

from droid_slam.result import Doubt


def doubts_of(fault: str | None, frames: int, *, was_given: bool, is_stereo: bool) -> list[Doubt]:
    """Of a `Finding.fault`. `was_given` says that the camera was taken as it came, and not estimated."""
    if fault is None:
        return []
    if was_given:
        cause = f"The calibration does not fit the images, which {fault}."
        flags = "--mode mono --solve-focal" if is_stereo else "--solve-focal"
        advice = f"Check that it is for these very images, or pass {flags} to refine it."
    else:
        cause = f"The estimated lens does not fit the images, which {fault}."
        advice = (
            "Pass a calibration with --calib; only a recording that is tracked with hindsight can do without."
        )
    return [Doubt(first=0, last=frames - 1, kind="calibration", cause=cause, advice=advice)]
