"""95% intervals of tuned formulas, on simulated tables whose true effects are known."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

import dacv

_ROWS, _LEVELS, _SITES = 2000, 60, 40
_SLOPES = {"x": 0.3, "z": -0.2}
_WHOLE = "y ~ x + z + s(t) + (1|g)"


@dataclass(frozen=True)
class Simulation:
    """`x` varies from row to row. `z` and the noise are shared as `shared` says."""

    family: str
    formula: str = _WHOLE
    #: "site", "time" or "level", or empty if the rows are independent.
    shared: str = ""
    n_sites: int = _SITES
    options: dict[str, object] = field(default_factory=dict)


SIMULATIONS = {
    "counts, three times the Poisson variance": Simulation("poisson"),
    "two classes": Simulation("logistic"),
    "gaussian, unequal variances": Simulation("gaussian"),
    "gamma": Simulation("gamma"),
    "overdispersed counts in 40 groups": Simulation(
        "poisson", _WHOLE, "site", 40, {"groups": "site"}
    ),
    "gaussian in 12 groups": Simulation("gaussian", _WHOLE, "site", 12, {"groups": "site"}),
    "gaussian in 200 groups, 5 folds": Simulation(
        "gaussian", _WHOLE, "site", 200, {"groups": "site", "folds": 5}
    ),
    "the levels are the groups": Simulation("gaussian", _WHOLE, "level", options={"groups": "g"}),
    "noise that lasts in time": Simulation(
        "gaussian", _WHOLE, "time", options={"time": "day", "folds": 3}
    ),
}


def _curve(t: np.ndarray) -> np.ndarray:
    return 0.5 * np.sin(2 * np.pi * t) + 0.3 * t


def _table(case: Simulation, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    shares = rng.lognormal(size=_LEVELS)
    g, site = (
        rng.choice(_LEVELS, _ROWS, p=shares / shares.sum()),
        rng.integers(0, case.n_sites, _ROWS),
    )
    (x, z, noise), levels = rng.standard_normal((3, _ROWS)), rng.normal(0, 0.4, _LEVELS)
    if case.shared == "site":
        z, noise = rng.standard_normal((2, case.n_sites))[:, site]
    elif case.shared == "time":
        z, noise = lfilter([0.44], [1, -0.9], [z, noise])
    elif case.shared == "level":
        z = rng.standard_normal(_LEVELS)[g]
    t, noise = rng.random(_ROWS), 0.4 * noise * (case.shared in ("site", "time"))
    eta = _SLOPES["x"] * x + _SLOPES["z"] * z + _curve(t) + levels[g] + noise
    mean = np.exp(eta + 1)
    y = {
        "poisson": rng.poisson(rng.gamma(mean / 2, 2)),
        "logistic": rng.random(_ROWS) < expit(eta),
        "gaussian": eta + rng.standard_normal(_ROWS) * (0.5 + 0.5 * np.abs(x)),
        "gamma": rng.gamma(2, mean / 2),
    }[case.family]
    columns = {"y": y, "x": x, "z": z, "t": t, "g": g, "site": site, "day": np.arange(_ROWS)}
    return pd.DataFrame(columns), levels


def _holds(found: pd.DataFrame, truth: object) -> float:
    return float(np.mean((found["lower"] <= truth) & (truth <= found["upper"])))


def row(name: str, draws: int) -> dict[str, object]:
    case, held = SIMULATIONS[name], defaultdict(list)
    for seed in range(draws):
        table, levels = _table(case, np.random.default_rng([seed, len(name)]))
        result = dacv.tune(table, formula=case.formula, family=case.family, **case.options).best
        slopes = result.coefficients().loc[list(_SLOPES)]
        curve, found = result.effect("s(t)"), result.effect("re(g)")
        held["slopes"].append(_holds(slopes, np.array(list(_SLOPES.values()))))
        held["smooth"].append(_holds(curve, _curve(curve["t"]) - _curve(table["t"]).mean()))
        held["levels"].append(_holds(found, levels[found["g"]]))
    error = {part: np.std(shares) / np.sqrt(draws) for part, shares in held.items()}
    return {"simulation": name} | {
        part: f"{np.mean(shares):.1%} ± {error[part]:.1%}" for part, shares in held.items()
    }
