"""What can be asked of an optimum: errors, intervals, profiles and residuals. `fit.py` is the front door."""
