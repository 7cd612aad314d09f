import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(0), 300
    frame = pd.DataFrame(
        {
            "age": rng.uniform(18, 80, n),
            "power": rng.normal(size=n),
            "fuel": rng.choice(["Diesel", "petrol", "gas"], n),
            "zone": rng.integers(1, 6, n),
            "years": rng.uniform(0.5, 2, n),
        }
    )
    z = frame.power + (frame.fuel == "gas") + np.sin(frame.age / 12) + frame.zone / 5
    return frame.assign(
        amount=z + rng.normal(size=n) / np.sqrt(frame.years),
        other=rng.normal(size=n) - z,
        claims=rng.poisson(frame.years * np.exp(z / 2)),
        cost=rng.gamma(3, np.exp(z / 2)),
        lapsed=np.where(z + rng.logistic(size=n) > 1, "yes", "no"),
        grade=np.array(["a", "b", "c"])[np.digitize(z + rng.normal(size=n), [0, 2])],
    )
