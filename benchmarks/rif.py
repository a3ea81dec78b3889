"""A reweighted RIF decomposition of the wages, beside the time that ddecompose was measured to take."""

from collections.abc import Iterator

import quantbook as qb
from benchmarks.harness import Row, seconds, speedup

DRAWS = 1000
PEER_SECONDS_A_DRAW = 2.4  # ddecompose is not packaged for Debian, so this is a stated time


def rows() -> Iterator[Row]:
    wages, covariates = qb.datasets.load_wages(), "union + education + experience + married + nonwhite"

    def decompose() -> object:
        return qb.rif_decomposition(
            f"log_wage ~ {covariates}",
            wages,
            group="period",
            weights="weight",
            statistic=[0.1, 0.5, 0.9],
            reweighting=covariates.replace("+", "*", 1),
            draws=DRAWS,
            rng=1,
        ).tidy()

    work = "RIF decomposition of the wages at three quantiles, 1,000 draws"
    yield speedup(work, "ddecompose (a stated time a draw)", seconds(decompose), PEER_SECONDS_A_DRAW * DRAWS, 500)
