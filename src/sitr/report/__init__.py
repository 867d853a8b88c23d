"""Plots, and the HTML report."""

from sitr.report._page import write_report

__all__ = ["write_report"]
