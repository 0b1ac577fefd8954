"""Groups and covariates: which rows are independent, and what a test adjusts for."""
