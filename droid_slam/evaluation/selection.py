"""Some of the recordings that were found."""

import logging
from collections.abc import Sequence

from droid_slam.errors import InputError
from droid_slam.evaluation.recordings import Recording

VALIDATION_SPLIT = (
    "abandonedfactory/Easy/P011",
    "abandonedfactory/Hard/P011",
    "abandonedfactory_night/Easy/P013",
    "abandonedfactory_night/Hard/P014",
    "amusement/Easy/P008",
    "amusement/Hard/P007",
    "carwelding/Easy/P007",
    "endofworld/Easy/P009",
    "gascola/Easy/P008",
    "gascola/Hard/P009",
    "hospital/Easy/P036",
    "hospital/Hard/P049",
    "japanesealley/Easy/P007",
    "japanesealley/Hard/P005",
    "neighborhood/Easy/P021",
    "neighborhood/Hard/P017",
    "ocean/Easy/P013",
    "ocean/Hard/P009",
    "office2/Easy/P011",
    "office2/Hard/P010",
    "office/Hard/P007",
    "oldtown/Easy/P007",
    "oldtown/Hard/P008",
    "seasidetown/Easy/P009",
    "seasonsforest/Easy/P011",
    "seasonsforest/Hard/P006",
    "seasonsforest_winter/Easy/P009",
    "seasonsforest_winter/Hard/P018",
    "soulcity/Easy/P012",
    "soulcity/Hard/P009",
    "westerndesert/Easy/P013",
    "westerndesert/Hard/P007",
)

logger = logging.getLogger(__name__)


def named(recordings: Sequence[Recording], names: Sequence[str]) -> list[Recording]:
    found = {recording.name: recording for recording in recordings}
    for name in names:
        if name not in found:
            raise InputError(f"No sequence named {name} was found; the first is {recordings[0].name}.")
    return [found[name] for name in dict.fromkeys(names)]


def validation_split(recordings: Sequence[Recording], number: int | None) -> list[Recording]:
    """The TartanAir sequences that training leaves out, or the one at place `number` in their list."""
    split = ["_".join(path.split("/")[-3:]) for path in VALIDATION_SPLIT]
    if number is not None:
        if number >= len(split):
            raise InputError(f"--id must be at most {len(split) - 1}, not {number}.")
        return named(recordings, [split[number]])
    present = [recording for recording in recordings if recording.name in split]
    if not present:
        logger.warning("No sequence of the validation split is present, so all that were found are scored.")
    elif len(present) < len(split):
        logger.warning(f"Only {len(present)} of the {len(split)} validation sequences are present.")
    return present or list(recordings)
