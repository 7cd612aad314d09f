"""How often each gate and `compare` raises a false alarm, and how often it catches a real fault.

Every run draws a fresh table, and calls what the commands call. A row of the output is one
situation, and a column is one way of leaving out.
"""

import argparse
import warnings
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

import dacv
from benchmarks.harness import print_table
from dacv._cli.gates import Gates
from dacv._results.scoring.promise import Promise, Trial
from dacv._results.values.known import KnownRisk

OLD_ROWS, NEW_ROWS, COLUMNS, GROUP_ROWS = 1000, 200, 20, 5
KINDS = ("rows", "groups", "folds", "time")
#: The spread of a group's own effect on the linear predictor.
GROUP_EFFECT = 0.3
#: The first two columns matter equally, and the others not at all.
SLOPE = 0.3
#: What a fault multiplies the variance of y by, or for two classes the odds.
FAULT = {"gaussian": 1.5, "poisson": 1.5, "logistic": 3.0}
#: Of the model's true risk.
LIMIT = 1.15
REVISED_SHARE = 0.05


@dataclass(frozen=True)
class Rows:
    """A table, whose ids are also its times."""

    X: np.ndarray
    y: np.ndarray
    ids: np.ndarray

    def __getitem__(self, at: object) -> "Rows":
        return Rows(self.X[at], self.y[at], self.ids[at])


@dataclass(frozen=True)
class World:
    """A source of tables, and the way in which their models are validated."""

    family: str
    kind: str
    rng: np.random.Generator

    def draw(self, count: int) -> tuple[Rows, Rows]:
        """The same rows as they should be, and with the fault."""
        rng, fault, ids = self.rng, FAULT[self.family], np.arange(count)
        X = rng.normal(size=(count, COLUMNS))
        eta = SLOPE * (X[:, 0] + X[:, 1])
        if self.kind == "groups":
            eta += GROUP_EFFECT * rng.normal(size=count)[ids // GROUP_ROWS]
        if self.family == "gaussian":
            responses = [eta + np.sqrt(k) * rng.normal(size=count) for k in (1, fault)]
        elif self.family == "poisson":
            mean = np.exp(eta + 1)
            responses = [rng.poisson(mean), rng.negative_binomial(mean / (fault - 1), 1 / fault)]
        else:
            responses = [rng.binomial(1, expit(eta - 1.5 + np.log(k))) for k in (1, fault)]
        return Rows(X, responses[0], ids), Rows(X, responses[1], ids)

    def groups(self, rows: Rows) -> np.ndarray | None:
        return rows.ids // GROUP_ROWS if self.kind == "groups" else None

    def fit(self, rows: Rows, without: int | None = None) -> dacv.Result:
        how = {"folds": {"folds": 5}, "time": {"time": rows.ids, "folds": 3}}.get(self.kind, {})
        X = rows.X if without is None else np.delete(rows.X, without, axis=1)
        return dacv.loo(
            X,
            rows.y,
            family=self.family,
            lam=0.01,
            row_id=rows.ids,
            groups=self.groups(rows),
            **how,
        )

    def score_gate(self, model: dacv.Result, rows: Rows) -> bool:
        scored, count = model.score(rows.X, rows.y, groups=self.groups(rows)), len(rows.y)
        n_groups = count // GROUP_ROWS if self.kind == "groups" else None
        found = KnownRisk.unmeasured(scored.value, scored.se)
        return Trial(Promise.of(model), found, count, n_groups).is_worse


def is_missed(result: dacv.Result, baseline: dacv.Result) -> bool:
    return bool(Gates(None, baseline).misses(result))


def names(a: dacv.Result, b: dacv.Result, winners: str) -> bool:
    """Whether `compare` calls one of these the better."""
    text = dacv.compare(a, b).summary()
    return any(f"Model {winner} is better" in text for winner in winners)


def one_run(world: World) -> tuple[dict[str, bool], dict[str, bool]]:
    """The alarms where nothing is wrong, and those where something is."""
    sound, faulty = world.draw(OLD_ROWS + NEW_ROWS)
    old, new, rng = sound[:OLD_ROWS], slice(OLD_ROWS, None), world.rng
    model, redealt = world.fit(old), world.fit(old[rng.permutation(OLD_ROWS)])
    lacks_first, lacks_second = world.fit(old, without=0), world.fit(old, without=1)
    grown = world.fit(sound)
    spoiled = world.fit(replace(sound, y=np.where(sound.ids < OLD_ROWS, sound.y, faulty.y)))
    mistaken = np.where(rng.random(OLD_ROWS) < REVISED_SHARE, rng.permutation(old.y), old.y)
    test = world.draw(20 * OLD_ROWS)[0]
    limit = Gates(LIMIT * model.score(test.X, test.y, groups=world.groups(test)).value, None)
    all_faulty = world.fit(faulty[:OLD_ROWS])
    false = {
        "`compare`: the same rows in another order": names(model, redealt, "ab"),
        "`compare`: two equally good models": names(lacks_first, lacks_second, "ab"),
        "`baseline`: the same rows in another order": is_missed(redealt, model),
        "`baseline`: an equally good model": is_missed(lacks_first, lacks_second),
        "`baseline`: sound new rows": is_missed(grown, model),
        "`baseline`: sound new rows, and corrected responses": is_missed(
            grown, world.fit(replace(old, y=mistaken))
        ),
        "`score --gate`: sound new rows": world.score_gate(model, sound[new]),
        "`max_risk`: sound rows": bool(limit.misses(model)),
    }
    true = {
        "`compare`: a useful column is lost": names(redealt, lacks_first, "a"),
        "`baseline`: a useful column is lost": is_missed(lacks_first, redealt),
        "`baseline`: faulty new rows": is_missed(spoiled, model),
        "`baseline`: all responses become faulty": is_missed(all_faulty, model),
        "`score --gate`: faulty new rows": world.score_gate(model, faulty[new]),
        "`max_risk`: faulty rows": bool(limit.misses(all_faulty)),
    }
    return false, true


def rates(family: str, kind: str, runs: int) -> list[dict[str, float]]:
    """Of false alarms, and of faults caught."""
    rng = np.random.default_rng([list(FAULT).index(family), KINDS.index(kind)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dacv.DacvWarning)  # a weak model may lose to the null
        outcomes = [one_run(World(family, kind, rng)) for _ in range(runs)]
    return [
        {name: float(np.mean([run[name] for run in side])) for name in side[0]}
        for side in zip(*outcomes, strict=True)
    ]


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--runs", type=int, default=500, help="for each way of leaving out")
    arguments.add_argument("--family", choices=FAULT, default="gaussian")
    options = arguments.parse_args()
    tables = {"false alarms": defaultdict(dict), "faults caught": defaultdict(dict)}
    for kind in KINDS:
        found = rates(options.family, kind, options.runs)
        for table, side in zip(tables.values(), found, strict=True):
            for name, rate in side.items():
                table[name][kind] = f"{rate:.1%}"
    for heading, table in tables.items():
        print_table([{heading: name} | cells for name, cells in table.items()])


if __name__ == "__main__":
    main()
