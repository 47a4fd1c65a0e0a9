"""What frailty models share, whatever their baseline: a random factor ``Z`` multiplies a group's hazards."""
