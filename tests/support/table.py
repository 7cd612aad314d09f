"""One small table, and the job by which its readers are compared."""

import numpy as np
import pandas as pd

import dacv

RNG = np.random.default_rng(0)
X = RNG.standard_normal((90, 3)).round(3)
Y = (X @ [1, -1, 0.5] + RNG.standard_normal(90)).round(3)
TABLE = pd.DataFrame(X, columns=list("abc")).assign(y=Y)


def run(source, y=None, **options):
    return dacv.loo(source, y, family="gaussian", lam=0.1, **options)


def halves(table):
    return table[: len(table) // 2], table[len(table) // 2 :]
