"""Fitting and ranking many candidate models."""
