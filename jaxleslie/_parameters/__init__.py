"""Named values with bounds and priors, and the one place that packs them into vectors."""
