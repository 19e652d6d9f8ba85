"""The errors that the command line shows as one sentence, with no traceback."""


class DroidSlamError(Exception):
    """Something that the user can put right."""


class InputError(DroidSlamError, ValueError):
    """A file, frame or setting that cannot be used."""
