"""Fits, grids, intervals, posteriors, diagnostics and forecasts."""
