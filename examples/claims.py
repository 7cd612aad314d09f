"""From policies and their claims to a rating table, and the claims to expect from each policy.

    python claims.py policies.csv renewals.csv

Both have the columns `policy` and `years`, and the first has `claims`. Every other column is a
rating factor. Without arguments it simulates them. It writes rating.csv and expected.csv.
"""

import sys

import numpy as np
import pandas as pd

import dacv


def simulate(path: str, first: int, count: int) -> None:
    """Claims are 1.6 times as frequent in the city as in the country, and fall with age."""
    rng = np.random.default_rng(first)
    table = pd.DataFrame({"policy": [f"{first + i:07}" for i in range(count)]})
    table["age"] = rng.integers(18, 80, count)
    table["area"] = rng.choice(["city", "town", "country"], count)
    table["years"] = rng.uniform(0.1, 1, count).round(2)
    rate = np.exp(-0.02 * table["age"]) * table["area"].map(
        {"city": 1.6, "town": 1.2, "country": 1}
    )
    table.assign(claims=rng.poisson(rate * table["years"])).to_csv(path, index=False)


def price(policies: str, renewals: str) -> None:
    """Text is one-hot encoded, and the exposure scales each policy's expected claims."""
    columns = {"row_id": "policy", "exposure": "years", "one_hot": True}
    path = dacv.tune(policies, "claims", family="poisson", standardize=True, **columns)
    print(path.best, end="\n\n")

    # Every level has a ratio, so a rate is the base times the ratios of all a policy's factors.
    rating = path.best.coefficients()
    rating.to_csv("rating.csv")
    print(f"Base rate: {np.exp(path.intercept):.4f} claims a year")
    print(rating.sort_values("standardized", key=abs, ascending=False).head(8).round(3))

    print("\nThe policies that the model explains least:")
    print(path.best.to_pandas().nlargest(3, "loss")[["y", "prediction_loo"]].round(3))

    expected = pd.read_csv(renewals, usecols=["policy"], dtype=str)
    expected["claims"] = path.predict(renewals, exposure="years").compute()
    expected.to_csv("expected.csv", index=False)
    print(f"\nExpect {expected['claims'].sum():,.0f} claims from {len(expected):,} renewals.")


if __name__ == "__main__":
    if len(sys.argv) == 1:
        simulate("simulated-policies.csv", 1, 8000)
        simulate("simulated-renewals.csv", 8001, 2000)
    price(*sys.argv[1:] or ["simulated-policies.csv", "simulated-renewals.csv"])
