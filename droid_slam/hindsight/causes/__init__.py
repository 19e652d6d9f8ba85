"""Each file holds one cause of error, and how to revise what was assumed about it."""

from droid_slam.hindsight.causes import lens, lens_survey, overlay, stretches, travel
from droid_slam.hindsight.revision import Cause, Surveyor

SURVEYORS: tuple[Surveyor, ...] = (overlay.survey, lens_survey.survey)
CAUSES: tuple[Cause, ...] = (travel.revise, lens.revise, stretches.revise)
"""In the order in which they are tried."""
SECOND_ROUND: tuple[Cause, ...] = (lens.revise, stretches.revise)
"""After the last cause has helped: a mended path may show a fault of the lens that the broken one hid."""
