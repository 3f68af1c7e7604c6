"""The one error that a user can put right."""


class InputError(ValueError):
    """A file, option or argument cannot be used. The message names the cause and the remedy."""


class RankError(RuntimeError):
    """Another process of a distributed fit is gone."""
