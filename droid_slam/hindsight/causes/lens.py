"""The lens is not the one that was assumed: it distorts, or it zooms."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from droid_slam.geometry.camera import Camera
from droid_slam.geometry.projection import CELL
from droid_slam.geometry.zoom import Zoom
from droid_slam.hindsight.attempt import Attempt
from droid_slam.hindsight.clip import Clip
from droid_slam.hindsight.revision import Revision
from droid_slam.slam.calibration.calibrator import Calibrator
from droid_slam.slam.calibration.pacing import paced
from droid_slam.slam.calibration.revising import Evidence, Reviser
from droid_slam.slam.verdict.fit import measure_fit

_ROUNDS = 3
_FOCAL_TOLERANCE, _ZOOM_TOLERANCE = 0.06, 0.005  # a correction that is smaller is not worth another pass

Proposal = tuple[Camera, Zoom | None, str]


def _calibrator(attempt: Attempt) -> Calibrator:
    calibrator = attempt.system.parts.calibration
    assert isinstance(calibrator, Calibrator)
    return calibrator


def _score(attempt: Attempt) -> float:
    """Of what could be checked, since two lenses leave different parts of their views empty."""
    fit = measure_fit(attempt.system.map)
    return float(fit.explained.sum() / max(fit.textured.sum(), 1e-9) * attempt.finish().tracked.mean())


def _is_better(before: Attempt, after: Attempt) -> bool:
    return _score(after) > _score(before)


def _reviser(attempt: Attempt, guess: Camera) -> Reviser:
    tracks, preprocessor = _calibrator(attempt).tracks, attempt.preprocessor
    assert tracks is not None
    evidence = Evidence(
        tracks=tracks,
        view=preprocessor.rectification.intrinsics / CELL,
        intrinsics=attempt.system.map.intrinsics.cpu().double().numpy(),
        camera=preprocessor.camera,
        zoom=attempt.plan.assumptions.zoom,
        input_size=preprocessor.input_size,
    )
    return Reviser(evidence, guess.fx * guess.magnification)


def _better_lens(attempt: Attempt, guess: Camera) -> Proposal | None:
    finding, assumptions = _calibrator(attempt).finding, attempt.plan.assumptions
    # An estimate from the matches of a bad run is checked, even if nothing is plainly wrong with it.
    is_estimate = assumptions.lens_is_estimated and attempt.preprocessor.camera.distortion
    if finding.zoom_comes_first or not (finding.lens_fault or is_estimate):
        return None
    camera = _reviser(attempt, guess).lens(finding.is_squeezed)
    if finding.lens_fault or abs(np.log(camera.fx / attempt.finish().intrinsics[0])) > _FOCAL_TOLERANCE:
        return camera, assumptions.zoom, "with the lens as estimated"
    return None


def _better_zoom(attempt: Attempt, guess: Camera, stated: Zoom | None) -> Proposal | None:
    assumed = attempt.plan.assumptions.zoom
    if assumed is stated and not _calibrator(attempt).finding.zooms:
        return None
    camera, zoom = _reviser(attempt, guess).zoom()
    if assumed and np.log(zoom.factors / assumed.at(zoom.timestamps)).std() < _ZOOM_TOLERANCE:
        return None
    zoom = paced(zoom, attempt.finish(), assumed)
    return camera.refocused(zoom.common_view), zoom.relative_to(zoom.common_view), "following the zoom"


def revise(best: Callable[[], Attempt], clip: Clip) -> Iterator[Revision]:
    guess, stated = best().preprocessor.camera, best().plan.assumptions.zoom
    for _ in range(_ROUNDS if best().config.solve_focal else 0):
        attempt = best()
        if _calibrator(attempt).tracks is None:
            return
        if (proposal := _better_lens(attempt, guess) or _better_zoom(attempt, guess, stated)) is None:
            return
        camera, zoom, summary = proposal
        plan = replace(attempt.plan, camera=camera, config=replace(attempt.plan.config, solve_focal=True))
        plan = plan.assuming(zoom=zoom, lens_is_estimated=True)
        yield Revision(plan=plan, summary=summary, judge=_is_better)
        if best() is attempt:
            return
