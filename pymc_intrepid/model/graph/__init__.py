"""Reads a PyMC model as PyTensor graphs, and inspects, guards and evaluates them. Nothing here is compiled."""
