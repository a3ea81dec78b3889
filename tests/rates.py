"""Judge a simulated rate, and refuse to when the samples are too few for a fault to show."""

import numpy as np
from scipy import stats

FALSE_ALARM = stats.norm.sf(3)  # one in 740, the chance beyond three standard errors
FAULT = 0.1  # a coverage of 0.85 for 0.95, or a size of 0.15 for 0.05
POWER = 0.9  # the least chance that such a fault fails the test. At 5% it takes about 160 samples


def assert_rarely(share, samples, rate=0.05):
    """An event, such as a miss, that came in this `share` of the `samples` is no more frequent than `rate`.

    Both may be arrays or columns, with an entry for each cell of a table.
    """
    assert np.size(share) > 0, "there is nothing to judge"
    most = stats.binom.isf(FALSE_ALARM, samples, rate)
    assert np.all(stats.binom.sf(most, samples, rate + FAULT) >= POWER), f"too few samples to fail: {samples}"
    assert np.all(np.round(share * samples) <= most), f"more often than {rate}: {share}"


def pooled(cells, by="measure"):
    """The `cells` of a run, added up over designs. Columns: ours, replications."""
    totals = cells.assign(ours=cells.ours * cells.replications).groupby(by)[["ours", "replications"]].sum()
    return totals.assign(ours=totals.ours / totals.replications)
