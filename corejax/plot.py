"""Plots of scans and flows. They need matplotlib, which is imported only when one is drawn."""

from ._front.plots import couplings, phase_diagram, scan

__all__ = ["couplings", "phase_diagram", "scan"]
