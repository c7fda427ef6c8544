"""Reading users' spreadsheets: counts, life tables, covariates and matrices."""
