"""The probability of being in each state, by group."""
