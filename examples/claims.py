"""A motor tariff: from policies and their claims to rating factors and expected claims.

    python claims.py policies.csv renewals.csv

The tables have the columns of the Belgian portfolio beMTPL97, from the R package CASdatasets.
Without arguments it simulates them. It writes the rating table to rating.csv, a report to
tariff.html, the model to tariff.json, and the renewals' expected claims to expected.csv.
"""

import sys

import numpy as np
import pandas as pd

import dacv

# The driver's age, the bonus-malus level and the car's power are curves. Cover and fuel have few
# levels and plenty of data, so they need no penalty. Postcodes are shrunk towards the average, and
# the thinner ones further.
MODEL = "nclaims ~ s(ageph) + s(bm) + s(power) + coverage + fuel + (1|postcode) + offset(log(expo))"


def simulate(path: str, first: int, count: int) -> None:
    """Young drivers claim twice as often as those of 55, and diesel cars a fifth more."""
    rng, postcodes = np.random.default_rng(first), np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(first, first + count)})
    table["ageph"] = rng.integers(18, 90, count)
    table["bm"] = rng.integers(0, 23, count)
    table["power"] = rng.integers(30, 150, count)
    table["coverage"] = rng.choice(["TPL", "TPL+", "TPL++"], count)
    table["fuel"] = rng.choice(["diesel", "gasoline"], count)
    table["postcode"] = 1000 + 10 * rng.choice(200, count, p=postcodes.dirichlet(np.full(200, 4)))
    table["expo"] = rng.uniform(0.2, 1, count).round(2)
    rate = 0.1 * 2 ** (((table["ageph"] - 55) / 37) ** 2) * 1.05 ** table["bm"]
    rate *= np.where(table["fuel"] == "diesel", 1.2, 1)
    rate *= postcodes.lognormal(0, 0.25, 200)[(table["postcode"] - 1000) // 10]
    table.assign(nclaims=rng.poisson(rate * table["expo"])).to_csv(path, index=False)


def rating_table(model: dacv.Tuning) -> tuple[float, pd.DataFrame]:
    """A policy's rate is the base rate times the ratio of each of its values.

    In each factor, the level with the most exposure has a ratio of 1.
    """
    coefficients = model.coefficients(base="heaviest")
    levels = coefficients[coefficients["term"].isin(["coverage", "fuel", "re(postcode)"])]
    tables = [levels.rename(columns={"level": "value", "coef": "effect"})]
    for column in ("ageph", "bm", "power"):
        curve = model.effect(f"s({column})").rename(columns={column: "value"})
        tables.append(curve.assign(term=f"s({column})"))
    table = pd.concat(tables, ignore_index=True)
    table[["ratio", "low", "high"]] = np.exp(table[["effect", "lower", "upper"]])
    shown = table[["term", "value", "weight", "ratio", "low", "high"]]
    return np.exp(coefficients.attrs["intercept"]), shown.rename(columns={"weight": "policy_years"})


def price(policies: str, renewals: str) -> None:
    model = dacv.tune(policies, formula=MODEL, family="poisson", row_id="id", audit="auto")
    print(model.best, end="\n\n")

    print("Is the postcode worth having? Model b does without it.")
    simpler = MODEL.replace(" + (1|postcode)", "")
    print(dacv.compare(model, dacv.tune(policies, formula=simpler, family="poisson", row_id="id")))

    base_rate, rating = rating_table(model)
    rating.to_csv("rating.csv", index=False)
    model.report("tariff.html", overwrite=True)
    model.model.save("tariff.json", overwrite=True)
    print(f"\nThe base rate is {base_rate:.4f} claims a year.")

    # Quoting needs only the small file.
    table = pd.read_csv(renewals)
    expected = table[["id"]].assign(claims=dacv.load("tariff.json").predict(table))
    expected.to_csv("expected.csv", index=False)
    print(f"Expect {expected['claims'].sum():,.0f} claims from {len(expected):,} renewals.")


if __name__ == "__main__":
    if len(sys.argv) == 1:
        simulate("simulated-policies.csv", 1, 30_000)
        simulate("simulated-renewals.csv", 30_001, 5000)
    price(*sys.argv[1:] or ["simulated-policies.csv", "simulated-renewals.csv"])
