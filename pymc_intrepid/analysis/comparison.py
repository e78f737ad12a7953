"""Several models' evidence, side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from pymc_intrepid.analysis.diagnostics import announce
from pymc_intrepid.analysis.evidence import Evidence

# In standard errors of the difference.
_CLEAR = 2.5


def compare_evidence(results: Mapping[Any, Evidence]) -> pd.DataFrame:
    """A table of models of the same data, the most probable first.

    Its columns are `log_evidence` and its `mcse`; the `log_bayes_factor` against the best model and its
    `log_bayes_factor_mcse`; the `probability` of each model if all are equally probable beforehand, and its
    `probability_mcse`; `within_noise`, which says that a model could change places with a neighbour by Monte Carlo
    error alone; and each result's `warnings`. Warnings, such as that the models saw different observations, are
    logged too, and kept in the table's `attrs["warnings"]`.

    Parameters
    ----------
    results
        What `log_evidence` returned for each model, by name.
    """
    if not isinstance(results, Mapping) or not all(isinstance(x, Evidence) for x in results.values()):
        raise TypeError(
            'Pass a dictionary of results of `log_evidence`, as in {"one": log_evidence(idata), ...}.'
        )
    if not results:
        raise ValueError("There are no models to compare. Pass the results of `log_evidence` by name.")
    if failed := [name for name, result in results.items() if not np.isfinite(result.value)]:
        raise ValueError(
            f"`log_evidence` found no value for {failed}. Follow its warnings, or leave that model out."
        )
    names = sorted(results, key=lambda name: -results[name].value)
    values, errors = np.transpose([(results[name].value, results[name].mcse) for name in names])
    probabilities = softmax(values)
    slopes = np.diag(probabilities) - np.outer(probabilities, probabilities)
    close = -np.diff(values) < _CLEAR * np.hypot(errors[:-1], errors[1:])
    table = pd.DataFrame(
        {
            "log_evidence": values,
            "mcse": errors,
            "log_bayes_factor": values - values[0],
            "log_bayes_factor_mcse": np.append(0.0, np.hypot(errors[1:], errors[0])),
            "probability": probabilities,
            "probability_mcse": np.linalg.norm(slopes * errors, axis=1),
            "within_noise": np.append(close, False) | np.append(False, close),
            "warnings": [" ".join(results[name].warnings) for name in names],
        },
        pd.Index(names, name="model", tupleize_cols=False),
    )
    texts = table["warnings"].items()
    warnings = [f"The evidence of {name!r} is not reliable. {text}" for name, text in texts if text]
    warnings += [
        f"The order of {names[k]!r} and {names[k + 1]!r} is within the noise: their log evidence differs by "
        f"{values[k] - values[k + 1]:.2g} ± {np.hypot(errors[k], errors[k + 1]):.2g}. Raise `draws` to settle it."
        for k in np.flatnonzero(close)
    ]
    data = {result._data: name for name, result in results.items() if result._data}
    if len(data) > 1:
        warnings.append(
            f"The models {list(data.values())} were fitted to different observations, so their evidence cannot be "
            "compared. Give every model the same ones, on the same scale."
        )
    announce(warnings)
    table.attrs["warnings"] = warnings
    return table
