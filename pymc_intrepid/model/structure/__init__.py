"""Finds what a density is made of: its summands, the coordinates that each holds, and labels to sum out."""
