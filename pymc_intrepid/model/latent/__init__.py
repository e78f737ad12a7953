"""Latent variables: which they are, and the graph of the density's curvature in them."""
