"""Checkpoints: their files, their contents, and the migration of older formats."""
