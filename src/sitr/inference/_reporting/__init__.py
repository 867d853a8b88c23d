"""What the plots and the report need of a fit, beyond its public results.

Each function returns frozen dataclasses of arrays and text, which hold no reference to the fit.
"""
