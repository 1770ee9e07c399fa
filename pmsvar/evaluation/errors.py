"""The error that ends a backtest."""

from pmsvar.results.bridge import InferenceData


class BacktestError(ValueError):
    """`backtest` failed at an origin. The message names it and the cause.

    Attributes
    ----------
    origin : str
        The date of the earliest origin that failed.
    finished : InferenceData or None
        The backtest of the origins that were finished, if there are any.

    Examples
    --------
    >>> try:
    ...     result = sv.backtest(build, data, "1999Q4", 4)
    ... except sv.BacktestError as error:
    ...     result = error.finished
    """

    def __init__(self, message: str, origin: str = "", finished: InferenceData = None) -> None:
        super().__init__(message)
        self.origin, self.finished = origin, finished
