"""Pictures of a fitted model. Each returns what it drew on: an Axes, or a list of panels."""

from sitr.report._curve_plots import best_dose, dose_response, effect_curve, permutation_envelope
from sitr.report._decision_plots import budget, ranking, subgroups
from sitr.report._estimate_plots import bandwidth, bootstrap_coefficients, calibration, coefficients
from sitr.report._survival_plots import survival
from sitr.report._term_plots import terms

__all__ = [
    "bandwidth",
    "best_dose",
    "bootstrap_coefficients",
    "budget",
    "calibration",
    "coefficients",
    "dose_response",
    "effect_curve",
    "permutation_envelope",
    "ranking",
    "subgroups",
    "survival",
    "terms",
]
