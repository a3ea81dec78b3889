"""Every view of every kind of result can be drawn and written, from simulated data.

The pages draw them too, but only this test also runs at the lowest versions that settings.ini allows.
"""

import io

import pytest
from release import commit_8872ff7, commit_ef1f929

import quantbook as qb

pytestmark = pytest.mark.filterwarnings("ignore::quantbook.errors.QuantbookWarning")

CALLS = commit_ef1f929.OTHERS | commit_8872ff7.BOOTSTRAPPED | commit_8872ff7.CALIBRATED
CALLS["partial, empty"] = lambda: qb.partial_id_interval(0.9, 0.1, 0.01, 0.01, method="stoye")
VIEWS = {
    "reweighted": ["effect", "quantile", "cdf", "cdf_effect", "ratio", "lorenz", "overlap", "balance"],
    "decomposition": ["effect", "coefficients"],
    "arms": ["effect", "quantile", "cdf"],
    "durations": ["effect", "cdf"],
    "changes with ties": ["effect"],
    "bounds": ["cdf", "quantile"],
}
WITHOUT_VIEWS = ["interval", "conditional", "partial", "partial, empty", "rif regression", "rif decomposition"]
FIGURES = [(name, {"view": view}) for name, views in VIEWS.items() for view in views]
FIGURES += [(name, {}) for name in WITHOUT_VIEWS] + [("durations", {"view": "quantile", "scale": "log"})]


@pytest.mark.parametrize("name, options", FIGURES, ids=str)
def test_a_figure_is_drawn_and_written(name, options):
    ax = CALLS[name]().plot(**options)
    assert ax.has_data()
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
