"""The doubts about a run, each with its cause, and the verdict that follows from them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from torch import Tensor

from droid_slam.result import Doubt, Verdict
from droid_slam.slam.graph.system import SecondOpinion, System
from droid_slam.slam.verdict.course import off_course, steps_of
from droid_slam.slam.verdict.fit import measure_fit
from droid_slam.slam.verdict.symptoms import Symptoms, find_symptoms

_FAILED_SHARE = 0.5  # of the frames


_TELLING_SHARE = 0.3  # of a stretch must show a cause, for it to be named
_GAP = 10  # frames; doubts of one kind that lie this close are one
_STRAY_STEPS = 3  # so few may be a bump in the road

# By kind: the cause, and what the user can do.
_CAUSES = {
    "motion": (
        "Much of the image moved by itself, and the camera's own motion could not be told from it for sure.",
        "Mask what moves with --masks.",
    ),
    "texture": (
        "The view has too few corners to fix the motion, so the path may bend or change its scale.",
        "Keep furniture or other detail in view, or use stereo, depth or --imu.",
    ),
    "scale": (
        "Too little stayed in view to carry the scale along, so it may jump here.",
        "Move and turn more slowly, or use more of the frames.",
    ),
    "fit": (
        "The images do not bear out the path, for no cause that could be identified.",
        "Check the calibration, and look at these frames for moving things, blur or glare.",
    ),
}
_OFF_COURSE = (
    "The images show steady travel, and the path does not keep to it.",
    "Mask vehicles that keep pace with --masks, or use stereo or --imu.",
)


def stretches(flags: np.ndarray, gap: int = 0) -> list[tuple[int, int]]:
    """The first and last place of each run of true values, across gaps of up to `gap`."""
    changes = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    runs: list[tuple[int, int]] = []
    for first, after in changes.reshape(-1, 2).tolist():
        runs.append((runs.pop()[0] if runs and first - runs[-1][1] <= gap + 1 else first, after - 1))
    return runs


def coverage_doubts(tracked: np.ndarray, segments: np.ndarray) -> Iterator[Doubt]:
    for first, last in stretches(~tracked):
        yield Doubt(
            first=first,
            last=last,
            kind="lost",
            cause=f"{last - first + 1} of {len(tracked)} frames could not be tracked; "
            "their poses are interpolated guesses.",
            advice="Leave them out, or film with slower motion and more light.",
        )
    names = np.unique(segments[tracked])
    for name in names[1:]:
        rows = np.flatnonzero(segments == name)
        yield Doubt(
            first=int(rows[0]),
            last=int(rows[-1]),
            kind="segment",
            cause=f"Tracking broke into {len(names)} segments, whose relative poses could not be estimated.",
            advice="Use each segment by itself, or film so that they overlap.",
        )


def _of_whole_run(system: System, tracked: np.ndarray, solve_focal: bool) -> Iterator[Doubt]:
    def doubt(kind: str, cause: str, advice: str) -> Doubt:
        return Doubt(first=0, last=len(tracked) - 1, kind=kind, cause=cause, advice=advice)

    if len(tracked) == 1:
        yield doubt("short", "With a single frame, no motion could be estimated.", "Give more frames.")
    elif not system.submaps_with_depth and tracked.any():
        cause = "The camera hardly moved, or only turned: depth and translation could not be estimated."
        yield doubt("no parallax", cause, "The rotations can be used; for a map, move the camera sideways.")
    elif len(tracked) < system.schedule.warmup:
        cause = f"With only {len(tracked)} frames, depth and translation could not be estimated reliably."
        yield doubt("short", cause, "Give more frames.")
    if solve_focal and not system.map.focal_is_estimated:
        cause = "This motion does not determine the focal length, so the one given out is a guess."
        yield doubt("lens", cause, "Pass a calibration with --calib.")


def _of_geometry(
    symptoms: Symptoms, second_opinion: SecondOpinion | None, stand_ins: np.ndarray
) -> Iterator[Doubt]:
    """A frame on known ground is as sound as the keyframe that it hangs on."""
    in_doubt = symptoms.of_error
    if second_opinion is not None:
        # Two attempts may well follow the same object.
        in_doubt = (
            (in_doubt & ~second_opinion.confirmed)
            | second_opinion.disputed
            | (symptoms.narrow & symptoms.moving)
        )
    evidence = {
        "texture": symptoms.bare,
        "motion": symptoms.moving,
        "scale": symptoms.unlinked & ~symptoms.unexplained,
    }
    for first, last in stretches(in_doubt[stand_ins], _GAP):
        kind = next(
            (
                kind
                for kind, shown in evidence.items()
                if shown[stand_ins[first : last + 1]].mean() > _TELLING_SHARE
            ),
            "fit",
        )
        yield Doubt(first=first, last=last, kind=kind, cause=_CAUSES[kind][0], advice=_CAUSES[kind][1])


def _of_course(system: System, poses: Tensor) -> Iterator[Doubt]:
    if (travel := system.travel) is not None:
        strays = off_course(steps_of(poses[: travel.seen_in]), travel.direction)
        for first, last in stretches(strays, _GAP):
            if strays[first : last + 1].sum() > _STRAY_STEPS:
                cause, advice = _OFF_COURSE
                yield Doubt(first=first, last=last + 1, kind="fit", cause=cause, advice=advice)


def find_doubts(
    system: System, poses: Tensor, tracked: np.ndarray, segments: np.ndarray, solve_focal: bool
) -> list[Doubt]:
    """`poses` are (N, 7) world-to-camera. `tracked` and `segments` are (N,), as in `Result`."""
    doubts = [*_of_whole_run(system, tracked, solve_focal), *coverage_doubts(tracked, segments)]
    doubts += _of_course(system, poses)
    of_lens = system.parts.calibration.doubts(len(tracked))
    if not system.submaps_with_depth:
        return doubts + of_lens
    symptoms = find_symptoms(system.map, measure_fit(system.map), len(tracked))
    stand_ins = system.trajectory.stand_ins(len(tracked))
    doubts += _of_geometry(symptoms, system.second_opinion, stand_ins)
    if of_lens and (symptoms.moving | symptoms.narrow)[stand_ins].mean() > _TELLING_SHARE:
        # An object that moves also leaves a pattern in the errors, so the lens cannot be blamed.
        cause, advice = _CAUSES["fit"]
        doubts = [doubt for doubt in doubts if doubt.kind != "fit"]
        of_lens = [replace(of_lens[0], kind="fit", cause=cause, advice=advice)]
    doubts += of_lens
    return doubts


def verdict_of(doubts: list[Doubt], tracked: np.ndarray) -> Verdict:
    if (~tracked).mean() > _FAILED_SHARE:
        return "failed"
    return "doubtful" if doubts else "good"
