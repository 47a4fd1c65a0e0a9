"""Internal: covariances, intervals and tests, written once for all models."""
