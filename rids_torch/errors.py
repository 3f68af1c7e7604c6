"""The package's exceptions."""


class InputError(ValueError):
    """Raised when a file, option or argument cannot be used.

    The message names the cause and the remedy. The command line prints it as one line, and exits with status 2.

    Example:
        >>> try:
        ...     rt.fit(study.expression, steps=0)
        ... except rt.InputError as error:
        ...     print(error)
        --steps takes a whole number of 1 or more, not 0
    """


class RankError(RuntimeError):
    """Raised when another rank of a distributed fit has died or cannot be reached."""
