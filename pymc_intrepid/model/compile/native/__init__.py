"""Writes the graphs of common models straight to LLVM, as fused loops over fixed shapes.

PyTensor's Numba backend compiles each Op by itself and allocates each result. This takes a fraction of the
time, both to compile and to run. A graph with anything that is not handled here goes to that backend.
"""
