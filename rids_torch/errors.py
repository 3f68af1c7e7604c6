"""The package's exceptions."""

from typing import Any

from rids_torch.compat import public


@public
class InputError(ValueError):
    """Raised when a file, option or argument cannot be used.

    The message names the cause and the remedy. The command line prints it, and exits with status 2. Where the design
    is in doubt, the error's ``proposal`` is a sample sheet to finish.

    Example:
        >>> try:
        ...     rt.fit(study.expression, steps=0)
        ... except rt.InputError as error:
        ...     print(error)
        --steps takes a whole number of 1 or more, not 0
    """


class DesignError(InputError):
    """Raised when the input does not say for sure what was done to each sample.

    Attributes:
        cause: the message without the advice on how to finish the proposal.
        proposal: the sample sheet as far as it is known, or None.
    """

    def __init__(self, cause: str, proposal: Any = None, advice: str = "") -> None:
        super().__init__(f"{cause}\n{advice}".strip())
        self.cause, self.proposal = cause, proposal


class RankError(RuntimeError):
    """Raised when another rank of a distributed fit has died or cannot be reached."""
