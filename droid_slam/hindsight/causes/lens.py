"""The lens is not the one that was assumed: it distorts, or it zooms."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from droid_slam.geometry.camera import Camera
from droid_slam.geometry.projection import CELL
from droid_slam.geometry.zoom import Zoom
from droid_slam.hindsight.attempt import Attempt
from droid_slam.hindsight.clip import Clip
from droid_slam.hindsight.revision import Revision
from droid_slam.slam.calibration.calibrator import Calibrator
from droid_slam.slam.calibration.examination import is_zoom
from droid_slam.slam.calibration.fitting import MIN_GAIN
from droid_slam.slam.calibration.pacing import paced
from droid_slam.slam.calibration.revising import Evidence, Reviser
from droid_slam.slam.verdict.fit import measure_fit

_ROUNDS = 4
# A correction that is smaller is not worth another pass.
_FOCAL_TOLERANCE, _ZOOM_TOLERANCE, _MIN_ZOOM_GAIN = 0.06, 0.003, 0.008
_DOUBTFUL_ZOOM = 0.02  # a correction that could not be made
_SCORE_NOISE = 0.04  # the share by which two equally good attempts may differ


class _Proposal(NamedTuple):
    camera: Camera
    zoom: Zoom | None
    summary: str
    refinement: float = 0.0
    """Where it only refines a zoom: the root mean square of the change in its logarithm."""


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


def _is_no_worse(before: Attempt, after: Attempt) -> bool:
    """For a zoom that is a little off, since travel makes up for it and the images fit as well."""
    return _score(after) > (1 - _SCORE_NOISE) * _score(before)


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


def _better_lens(attempt: Attempt, guess: Camera) -> _Proposal | None:
    finding, assumed = _calibrator(attempt).finding, attempt.preprocessor.camera
    # The map's focal length cannot change the distortion with it, so a large move shows that both were off.
    moved = attempt.system.map.intrinsics[0] * CELL / attempt.preprocessor.rectification.intrinsics[0]
    has_moved = any(assumed.distortion) and abs(math.log(moved)) > _FOCAL_TOLERANCE
    is_unsettled = has_moved and attempt.plan.assumptions.lens_is_estimated
    if finding.zoom_comes_first or not (finding.lens_fault or is_unsettled):
        return None
    camera = _reviser(attempt, guess).lens(finding.is_squeezed)
    if finding.lens_fault or abs(math.log(camera.fx / assumed.fx / moved)) > _FOCAL_TOLERANCE:
        return _Proposal(camera, attempt.plan.assumptions.zoom, "with the lens as estimated")
    return None


def _better_zoom(attempt: Attempt, guess: Camera, stated: Zoom | None) -> _Proposal | None:
    assumed, finding = attempt.plan.assumptions.zoom, _calibrator(attempt).finding
    is_new = assumed is stated
    if is_new and not finding.may_zoom:
        return None
    camera, zoom, gain = _reviser(attempt, guess).zoom(is_close=not (is_new or finding.zooms))
    changes = np.log(zoom.factors / (assumed.at(zoom.timestamps) if assumed else 1))
    if is_new:
        is_worthwhile = finding.zooms or is_zoom(float(np.ptp(changes)), gain)
    else:  # A large gain without a change is that of a distortion.
        is_worthwhile = gain > (_MIN_ZOOM_GAIN if changes.std() > _ZOOM_TOLERANCE else MIN_GAIN)
    if not is_worthwhile:
        return None
    zoom = paced(zoom, attempt.finish(), assumed)
    view, refinement = zoom.common_view, 0.0 if is_new else float(changes.std())
    return _Proposal(camera.refocused(view), zoom.relative_to(view), "following the zoom", refinement)


def revise(best: Callable[[], Attempt], clip: Clip) -> Iterator[Revision]:
    guess, stated = best().preprocessor.camera, best().plan.assumptions.zoom
    last_refinement = 0.0
    for passes in count():
        attempt = best()
        if not attempt.config.solve_focal or _calibrator(attempt).tracks is None:
            return
        if (proposal := _better_lens(attempt, guess) or _better_zoom(attempt, guess, stated)) is None:
            return
        if passes < _ROUNDS:
            config = replace(attempt.plan.config, solve_focal=True)
            plan = replace(attempt.plan, camera=proposal.camera, config=config)
            plan = plan.assuming(zoom=proposal.zoom, lens_is_estimated=True)
            judge = _is_no_worse if proposal.refinement else _is_better
            yield Revision(plan=plan, summary=proposal.summary, judge=judge)
        if best() is attempt:
            # Where the passes run out, one small change after a large one may be chance.
            change = max(proposal.refinement, last_refinement * (passes == _ROUNDS))
            _calibrator(attempt).zoom_is_unsettled = change > _DOUBTFUL_ZOOM
            attempt.forget_result()
            return
        last_refinement = proposal.refinement
