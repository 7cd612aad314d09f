"""A model of every kind, fitted to one table, and the warnings that its predictions draw."""

import warnings

import numpy as np

import dacv

FEATURES = ["age", "power", "fuel", "zone"]
FORMULA = "claims ~ s(age) + power + fuel + (1|zone) + offset(log(years))"
KINDS = {
    "gaussian": ("amount", {"family": "gaussian", "sample_weight": "years"}),
    "responses": (["amount", "other"], {"family": "gaussian", "missing": "indicator"}),
    "logistic": ("lapsed", {"family": "logistic", "missing": "drop"}),
    "against the rest": ("grade", {"family": "logistic", "positive": "c"}),
    "classes": ("grade", {"family": "multinomial", "missing": "drop"}),
    "poisson": ("claims", {"family": "poisson", "exposure": "years", "missing": "indicator"}),
    "gamma": ("cost", {"family": "gamma", "missing": "drop"}),
    "tweedie": ("claims", {"family": "tweedie", "power": 1.5}),
    "negative binomial": ("claims", {"family": "negative_binomial", "size": 4}),
    "lasso": ("amount", {"family": "gaussian", "l1_ratio": 1.0, "lam": 0.3}),
    "blocks": ("amount", {"family": "gaussian", "blocks": {"car": ["power", "fuel"]}}),
    "formula": ("claims", {"family": "poisson", "formula": FORMULA, "missing": "indicator"}),
}


def fit(table, kind):
    y, options = KINDS[kind]
    if "missing" in options:
        table = table.assign(power=table.power.mask(table.index % 17 == 3))
    if "formula" in options:
        return dacv.loo(table, **{"lam": 0.01} | options)
    inputs = ["years"] * ("years" in options.values())
    columns = [*FEATURES, *inputs, *np.atleast_1d(y)]
    return dacv.loo(table[columns], y, one_hot=[True, "zone"], **{"lam": 0.01} | options)


def heard(method, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = np.asarray(method(*arguments, **keywords))
    return found, [str(each.message) for each in caught]
