"""Kernels that integrate latent coordinates out, by their Laplace fit given the others."""
