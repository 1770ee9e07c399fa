"""The warning and the error that sampling can end in."""


class SamplingWarning(UserWarning):
    """The draws are fewer, more dependent or less informative than was asked for."""


class NoDrawsError(RuntimeError):
    """No candidate met all the restrictions within the budget."""
