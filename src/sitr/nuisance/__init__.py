"""Nuisance models (outcome, propensity, censoring, missingness) and AIPW scores. Private."""
