"""The one exception that users are meant to see."""


class PhasemendError(Exception):
    """Bad input or configuration. The message is one line that names the cause."""
