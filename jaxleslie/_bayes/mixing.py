"""R-hat and effective sample size, on ranks (Vehtari, Gelman, Simpson, Carpenter and Buerkner 2021)."""

from statistics import NormalDist

import numpy as np
from jaxtyping import Float

Chains = Float[np.ndarray, "chain draw"]


def _normal_scores(draws: Chains) -> Chains:
    _, index, ties = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = np.cumsum(ties) - (ties - 1) / 2
    scores = np.array([NormalDist().inv_cdf(share) for share in (ranks - 3 / 8) / (draws.size + 1 / 4)])
    return scores[index].reshape(draws.shape)


def _rhat(scores: Chains) -> float:
    within, between = scores.var(axis=1, ddof=1).mean(), scores.mean(axis=1).var(ddof=1)
    if within == 0:
        return 1.0 if between == 0 else np.inf
    return float(np.sqrt(1 - 1 / scores.shape[1] + between / within))


def _markov_ess(scores: Chains) -> float:
    """Geyer's initial monotone sequence, with the variance between chains included."""
    length = scores.shape[1]
    spectrum = np.abs(np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariance = np.fft.irfft(spectrum)[:, :length].mean(axis=0) / length
    correlation = 1 - (covariance[0] - covariance) / (covariance[0] + scores.mean(axis=1).var(ddof=1))
    pairs = np.minimum.accumulate(correlation[: length - 1 : 2] + correlation[1::2])
    return float(scores.size / max(2 * pairs[pairs > 0].sum() - 1, 1 / np.log10(scores.size)))


def mixing(draws: Chains, ordered: bool) -> tuple[float, float]:
    """(R-hat, effective size).

    Unless the draws are `ordered` in time, the size comes from the spread of the chains' means.
    """
    if np.ptp(draws) == 0:
        return 1.0, float(draws.size)
    if ordered:
        half = draws.shape[1] // 2
        draws = np.vstack([draws[:, :half], draws[:, -half:]])
    scores = _normal_scores(draws)
    rhat = max(_rhat(scores), _rhat(_normal_scores(np.abs(draws - np.median(draws)))))
    if ordered:
        return rhat, _markov_ess(scores)
    return rhat, float(min(len(draws) * scores.var() / max(scores.mean(axis=1).var(ddof=1), 1e-300), draws.size))
