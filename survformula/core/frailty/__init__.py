"""Frailty: a random factor ``Z``, of variance ``theta``, that multiplies the hazards of a group."""
