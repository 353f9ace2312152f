"""The warnings that rbl emits."""


class ConvergenceWarning(UserWarning):
    """An assumption failed or a tolerance was not reached. The message gives the numbers."""


class DataWarning(UserWarning):
    """Part of the input was missing or not finite, and was set aside."""
