"""The batched bounded optimiser. It knows no biology."""
