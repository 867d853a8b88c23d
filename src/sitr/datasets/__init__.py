"""Simulated trials whose truth is known."""

from sitr.datasets._simulate import SimulatedTrial, available_designs, simulate

__all__ = ["SimulatedTrial", "available_designs", "simulate"]
