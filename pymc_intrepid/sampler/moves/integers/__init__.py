"""Moves of integers, and of the coefficients that they switch on and off."""
