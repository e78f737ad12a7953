"""Intrepid MCMC for PyMC: find every mode of a posterior and weigh it rightly.

The names in `__all__` are the public ones. The modules that they come from may change.
"""

from importlib import metadata as _metadata

from pymc_intrepid import gallery
from pymc_intrepid.analysis.comparison import compare_evidence
from pymc_intrepid.analysis.evidence import log_evidence
from pymc_intrepid.analysis.modes import find_modes
from pymc_intrepid.analysis.relabelling import relabel
from pymc_intrepid.analysis.weighing import weigh_modes
from pymc_intrepid.base.parents import NormalParent, UniformParent
from pymc_intrepid.base.proposals import (
    DirectionalRadial,
    LogNormalRadial,
    PowerRadial,
    TruncatedNormalAngles,
    UniformAngles,
    UniformDirection,
    UniformRadial,
    VonMisesAngles,
)
from pymc_intrepid.model.graph.simulator import black_box
from pymc_intrepid.reliability.failure import failure_probability
from pymc_intrepid.runner.result import read_draws
from pymc_intrepid.runner.sampling import sample
from pymc_intrepid.step import IntrepidMetropolis
from pymc_intrepid.storage.call_table import read_calls
from pymc_intrepid.storage.checkpoint import CheckpointError

try:
    __version__ = _metadata.version("pymc-intrepid")
except _metadata.PackageNotFoundError:  # A checkout that is not installed.
    __version__ = "unknown"

__all__ = [
    "CheckpointError",
    "DirectionalRadial",
    "IntrepidMetropolis",
    "LogNormalRadial",
    "NormalParent",
    "PowerRadial",
    "TruncatedNormalAngles",
    "UniformAngles",
    "UniformDirection",
    "UniformParent",
    "UniformRadial",
    "VonMisesAngles",
    "black_box",
    "compare_evidence",
    "failure_probability",
    "find_modes",
    "gallery",
    "log_evidence",
    "read_calls",
    "read_draws",
    "relabel",
    "sample",
    "weigh_modes",
]
