"""The search for modes, and the charting of each."""
