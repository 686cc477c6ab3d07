"""How long a series of readings remembers."""

import numpy as np


def correlation_time(traces: np.ndarray) -> float:
    """1 + 2 Σ autocorrelation, in readings: the greatest among the features of traces (chains, readings, features).

    Chains that stay apart have an autocorrelation that never decays. The sum ends at the first pair of lags that is
    not positive (Geyer's rule).
    """
    deviations = traces - traces.mean(axis=(0, 1))
    deviations = deviations[..., np.abs(deviations).max(axis=(0, 1)) > 1e-10 * np.abs(traces).max(axis=(0, 1))]
    length = traces.shape[1]
    power = np.abs(np.fft.rfft(deviations, 2 * length, axis=1)) ** 2
    covariance = np.fft.irfft(power.sum(axis=0), axis=0)[: length // 2] / (length - np.arange(length // 2))[:, None]
    pairs = (covariance[0::2] + covariance[1::2]) / covariance[0]
    return float((2 * (pairs * np.cumprod(pairs > 0, axis=0)).sum(axis=0) - 1).max(initial=1.0))
