"""The warnings that sitr gives, so that each kind can be filtered on its own."""

__all__ = [
    "BackendWarning",
    "ConvergenceWarning",
    "DataWarning",
    "ExtrapolationWarning",
    "FitWarning",
    "SitrWarning",
]


class SitrWarning(UserWarning):
    """Base class of sitr's warnings."""


class BackendWarning(SitrWarning):
    """No compiled backend is available."""


class ConvergenceWarning(SitrWarning):
    """The estimating equation was not solved, or its solution is poorly determined."""


class DataWarning(SitrWarning):
    """Something in the input was set aside, or looks wrong."""


class FitWarning(SitrWarning):
    """The specification test rejects the fitted form of the effect."""


class ExtrapolationWarning(SitrWarning):
    """A prediction lies beyond the range of the trial."""
