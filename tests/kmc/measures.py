import numpy as np
from scipy.stats import chi2


def fit(configurations, d, probabilities):
    """The p-value of Pearson's test. Configurations expected fewer than 10 times are pooled."""
    numbers = np.ravel_multi_index(configurations.T, (d,) * configurations.shape[1])
    seen, expected = np.bincount(numbers, minlength=len(probabilities)), len(numbers) * probabilities
    rare = expected < 10
    seen, expected = np.append(seen[~rare], seen[rare].sum()), np.append(expected[~rare], expected[rare].sum())
    return chi2.sf(((seen - expected) ** 2 / np.maximum(expected, 1)).sum(), len(seen) - 1)


def sigmas(values, truth):
    """How many standard errors the mean over the first axis is from the truth."""
    return np.abs(values.mean(axis=0) - truth) / (values.std(axis=0) / np.sqrt(len(values)) + 1e-9)
