"""Speed beside nutpie on models with latent variables: python -m examples.benchmarks.latent [NAME ...]

A name is a model of latent_models.py, or groups_N for a hierarchical regression with N groups. Each run has two
chains on one core, in a process of its own. It needs Linux or macOS, and nutpie.
"""

from examples.benchmarks import posteriordb
from examples.benchmarks.latent_models import LATENT

if __name__ == "__main__":
    posteriordb.main(posteriordb.parse_options(__doc__, [*LATENT, "groups_10000"], from_folder=False))
