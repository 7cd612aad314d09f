"""Measure how well expression tells cell types apart, and mark cells that look mislabelled.

    python single_cell.py cells.h5ad cell_type donor

The last two are columns of `obs`, and the donor may be left out. Without arguments it simulates a
small data set. It writes a copy of the cells to checked.h5ad, with its findings in `obs`.
"""

import sys

import anndata
import numpy as np
import pandas as pd
import scipy.sparse as sp

import dacv


def simulate(path: str) -> None:
    """Six donors, whose first three cells have the wrong label."""
    rng = np.random.default_rng(0)
    kind, donor = rng.integers(3, size=240), np.arange(240) % 6
    levels = rng.normal(0, 1, 60) + rng.normal(0, 0.7, (3, 60))[kind]
    X = sp.csr_matrix(np.log1p(rng.poisson(np.exp(levels + rng.normal(0, 0.2, (6, 60))[donor]))))
    kind[:3] = (kind[:3] + 1) % 3
    labels = pd.Categorical.from_codes(kind, ["B cell", "T cell", "Monocyte"])
    obs = pd.DataFrame({"cell_type": labels, "donor": donor}, [f"cell{i}" for i in range(240)])
    anndata.AnnData(X, obs).write_h5ad(path)


def check(path: str, label: str, donor: str | None = None) -> None:
    """Cells from one donor are alike, so each is judged by a model that never saw its donor."""
    result = dacv.tune(path, label, family="multinomial", groups=donor, audit="auto").best
    print(result, end="\n\n")
    print("Recall by cell type:")
    print(pd.Series(result.metric("recall").value, result.classes).round(2).to_string())

    found = result.to_pandas().set_index("row_id")  # obs_names came along unasked
    found["likeliest"] = found["predicted_label"]
    found["label_probability"] = np.exp(-found["loss"])
    found["suspect"] = found["label_probability"] < 0.1

    cells = anndata.read_h5ad(path, backed="r")  # X stays on disk
    for name in ("likeliest", "label_probability", "suspect"):
        cells.obs[name] = found[name]
    cells.write_h5ad("checked.h5ad")
    print(f"\n{found['suspect'].sum()} cells are suspect. Those that least resemble their label:")
    print(result.suspect_labels(5).round(3).to_string())


if __name__ == "__main__":
    if len(sys.argv) == 1:
        simulate("simulated.h5ad")
    check(*sys.argv[1:] or ["simulated.h5ad", "cell_type", "donor"])
