"""Turns a user's choice of parent, anchor and contours into the settings of the exploration move."""
