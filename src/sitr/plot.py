"""Pictures of a fitted model. Each takes an optional Axes, and returns the one it drew on."""

from sitr.report._curve_plots import best_dose, dose_response, effect_curve, permutation_envelope
from sitr.report._estimate_plots import bandwidth, bootstrap_coefficients, calibration, coefficients

__all__ = [
    "bandwidth",
    "best_dose",
    "bootstrap_coefficients",
    "calibration",
    "coefficients",
    "dose_response",
    "effect_curve",
    "permutation_envelope",
]
