"""How sure a share is."""

from scipy.stats import binomtest


def interval(count: int, total: int) -> tuple[float, float]:
    """The exact (Clopper-Pearson) 95% interval of a share."""
    if not total:
        return 0.0, 1.0
    low, high = binomtest(count, total).proportion_ci()
    return float(low), float(high)
