"""Turns graphs into machine code that kernels call by address, and audits that code."""
