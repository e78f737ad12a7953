"""Compares draws with those of another sampler, where no closed form is at hand."""

import arviz as az
import numpy as np


def assert_same_means(draws, reference, least_ess=100):
    """Each element's mean agrees within 4.5 standard errors of the difference, and those are small."""
    means, variances = [], []
    for each in map(np.asarray, (draws, reference)):
        columns = np.moveaxis(each.reshape(*each.shape[:2], -1), -1, 0)
        ess = np.array([float(az.ess(column, method="mean")) for column in columns])
        assert ess.min() > least_ess
        means.append(columns.mean((1, 2)))
        variances.append(columns.var((1, 2)) / ess)
    np.testing.assert_array_less(abs(means[0] - means[1]), 4.5 * np.sqrt(variances[0] + variances[1]))
