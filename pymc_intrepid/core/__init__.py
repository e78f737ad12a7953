"""What a sampler is told about its target, and the one way in which it is called."""
