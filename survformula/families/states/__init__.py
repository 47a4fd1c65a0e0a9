"""Competing risks and several states: Aalen and Johansen's curves, a Cox model for each transition, and Fine and
Gray's.
"""
