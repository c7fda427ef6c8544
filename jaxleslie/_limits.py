"""Sizes past which input is refused at once. All are far above real use."""

FILE_BYTES = 50_000_000
CELLS = 5_000_000
YEARS = 5_000
AGES = 1_000
GRID_MODELS = 10_000_000
STARTS = 10_000
DRAWS = 1_000_000  # of a forecast or a posterior; also a bootstrap's replicates
FORECAST_VALUES = 200_000_000  # draws times years times scenarios
PROFILE_POINTS = 1_000
