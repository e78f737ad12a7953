"""Moves of groups of coordinates that are independent, or form a series, given a few shared ones."""
