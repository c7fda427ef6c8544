"""Demography, dynamics and observations as one pytree."""
