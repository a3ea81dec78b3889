"""How wide the default limits are in ordinary simulated designs.

Run `python -m release.widths` in tests/, with commit 8872ff7's quantbook on the path, to record that release's.
"""

import json
from pathlib import Path

import numpy as np

from simulations.null_studies import Study

RECORD = Path(__file__).with_name("commit_8872ff7") / "widths.json"
SAMPLES = 15
STUDIES = [
    *(Study("effects", outcome, (100, 100)) for outcome in ("normal", "count", "rating", "60% zeros", "binary")),
    Study("effects", "lognormal", (300, 300)),
    Study("effects", "normal", (400, 100)),
    Study("effects", "normal", (20, 20)),
    Study("effects", "normal", (150, 150), weighted=True),
    Study("effects", "normal", (15, 15), cluster_rows=8),
    Study("effects", "count", (150, 150), covariates=3, confounded=True),
    Study("effects", "count", (6,), blocks=((20, 20),)),
    Study("compliers", "count", (200, 200)),
    Study("did", "count", (150, 150)),
]


def widths(study):
    """For each kind of limit, its average width in each sample."""
    rng, found = np.random.default_rng(0), []
    for _ in range(SAMPLES):
        result = study.sample(rng)(rng=0, n_jobs=1)
        means = result.functional("mean")
        tables = {"effect": result.effect(np.linspace(0.4, 0.6, 21)), "cdf": result.cdf(), "mean": means[-1:]}
        tables |= {"cdf effect": result.cdf_effect(), "group mean": means[-2:-1]}
        found.append({name: round(float(np.mean(each.upper - each.lower)), 5) for name, each in tables.items()})
    return {name: [sample[name] for sample in found] for name in found[0]}


if __name__ == "__main__":
    lines = [f"{json.dumps(str(study))}: {json.dumps(widths(study))}" for study in STUDIES]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
