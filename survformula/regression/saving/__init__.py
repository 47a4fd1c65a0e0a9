"""The record of a fit, and the quantities that outlive its rows."""
