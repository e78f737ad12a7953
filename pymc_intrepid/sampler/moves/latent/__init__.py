"""The moves of a problem with latent coordinates, in a change of variables that integrates those out."""
