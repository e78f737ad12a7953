"""Sampling part by part, for models with many discrete variables or with modes in each of many blocks."""
