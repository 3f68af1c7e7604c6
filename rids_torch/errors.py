"""The one error that a user can put right."""


class InputError(ValueError):
    """A file, option or argument cannot be used. The message names the cause and the remedy."""
