"""Life tables, rate curves and the analysis of projection matrices."""
