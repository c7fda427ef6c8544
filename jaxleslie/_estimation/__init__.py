"""Finding one model's optimum, and judging it."""
