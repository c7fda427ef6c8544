"""Sizes past which input is refused at once. All are far above real use."""

FILE_BYTES = 50_000_000
CELLS = 5_000_000
YEARS = 5_000
AGES = 1_000
GRID_MODELS = 10_000_000
STARTS = 10_000
