"""The errors that a user can cause or must act on."""


class DroopflowError(Exception):
    """Base of every error raised on purpose. Its message is written for the user."""


class InputError(DroopflowError, ValueError):
    """A case, file or argument is wrong. The message names the cause and the remedy."""


class InfeasibleError(DroopflowError):
    """The input is sound, but the grid has no equilibrium or no plan holds its limits."""
