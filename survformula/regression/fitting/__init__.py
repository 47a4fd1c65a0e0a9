"""From a formula and a table to estimates and their covariance."""
