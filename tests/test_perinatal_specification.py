"""The test-score page's own function, on a made-up file with the Perinatal Project's columns."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import quantbook as qb
from quantbook.datasets.papers import CPP_BACKGROUND

PAGE = Path(__file__).parents[1] / "nbs" / "applications" / "test_score_gap.ipynb"


def test_the_specification_runs_with_collinear_dummies_and_a_quintic(tmp_path, monkeypatch):
    rng, n = np.random.default_rng(0), 2000
    rows = pd.DataFrame({name: rng.integers(2, size=n) for name in (*CPP_BACKGROUND, "black")})
    rows["singleton"], rows["high_order_multiple"], rows["age_mom"] = 1 - rows.twin, 0, rng.integers(15, 45, n)
    for power in range(2, 6):
        rows[f"age_mom_{power}"] = rows.age_mom ** float(power)
    rows["age_8months"], rows["interviewer_8months"] = rng.integers(7, 10, n), rng.integers(5, size=n)
    rows["interviewer_7years"] = np.where((rows.black == 1) & (rows.index < 40), 9, rows.interviewer_8months)
    rows["stand_fullscale_iq_7years"] = np.round(rng.normal(size=n) + rows.mom_hs_grad - rows.black)
    rows["stand_mental_score_8months"] = 0.0
    rows.to_stata(tmp_path / "cpp_selected.dta", write_index=False)
    monkeypatch.setenv("QUANTBOOK_DATA", str(tmp_path))

    cells = ("".join(cell["source"]) for cell in json.loads(PAGE.read_text(encoding="utf-8"))["cells"])
    page = {"qb": qb}
    exec(next(source for source in cells if "def perinatal_decomposition" in source), page)
    result = page["perinatal_decomposition"](qb.datasets.load_cpp(), "7years", draws=50, rng=1)

    means = result.functional("mean").set_index("name").estimate
    assert abs(means["structure"] + 1) < 0.15 and abs(means["composition"]) < 0.15
    assert f"{(rows.interviewer_7years != 9).sum():,} used" in repr(result) and "age_mom_5" not in repr(result)
