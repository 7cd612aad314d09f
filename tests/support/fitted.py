"""A small table, and the models of other libraries that are fitted to it."""

import glum
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

N = 60
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(N, 3)) * [1, 5, 0.3], columns=["age", "power", "km"])
TABLE["zone"] = pd.Categorical(RNG.choice(["north", "south", "west"], N))
TABLE.index = pd.Index([f"P{i:03}" for i in range(N)], name="policy")
NUMBERS = TABLE[["age", "power", "km"]]
SIGNAL = (0.7 * TABLE.age + 0.1 * TABLE.power + 0.5 * (TABLE.zone == "west")).to_numpy()
WEIGHT, OFFSET = RNG.uniform(0.5, 2, N), RNG.normal(0, 0.3, N)
Y = {
    "real": SIGNAL + RNG.normal(size=N),
    "counts": RNG.poisson(np.exp(SIGNAL)).astype(float),
    "amounts": RNG.gamma(3, np.exp(SIGNAL) / 3),
    "two": (SIGNAL + RNG.logistic(size=N) > 0).astype(int),
    "shares": RNG.binomial(5, 1 / (1 + np.exp(-SIGNAL))) / 5,
    "three": np.digitize(SIGNAL + RNG.logistic(size=N), [-0.5, 0.8]),
}
ROWS = [0, 17, 41]
TIGHT = {"tol": 1e-12, "max_iter": 5000}


def columns(*more):
    return make_column_transformer(
        (make_pipeline(StandardScaler()), ["age", "power"]),
        (OneHotEncoder(), ["zone"]),
        *more,
        remainder="passthrough",
        verbose_feature_names_out=False,
    )


class Blind(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None):
        self.centre_ = np.mean(X, axis=0)
        return self

    def transform(self, X):
        return X - self.centre_


def a_glm(**options):
    return glum.GeneralizedLinearRegressor(**{"alpha": 0.1, "gradient_tol": 1e-10} | options)
