"""The chain, its warm-up and its moves. Nothing here knows PyMC."""
