"""`dacv info` sizes the job that its flags describe."""

import json

import numpy as np
import pandas as pd
import pytest

from dacv._session.preparation import Outline
from tests.support.commands import invoke
from tests.support.inputs import write_store

HERE = ("--workers", 0, "--memory-limit", "2GB")


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("info") / "t.csv"
    frame = pd.DataFrame(rng.standard_normal((300, 4)), columns=list("abcd"))
    frame["y"] = (2 * frame["a"] + rng.standard_normal(300)).round().clip(-1, 1).astype(int)
    frame.assign(g=np.arange(300) % 100).to_csv(path, index=False)
    return path


def described(*words):
    outcome = invoke("info", *words, "--json")
    assert outcome.exit_code == 0, outcome.output
    return json.loads(outcome.stdout)


@pytest.mark.parametrize(
    "flags",
    [
        "--family multinomial --lam 0.1 --standard-errors",
        "--family gaussian --formula y~s(a)+(1|g) --lam 0.1",
        "--family gaussian --l1-ratio 1 --lam 0.1 --folds 3 --groups g",
        "--family gaussian --blocks one=a,b --penalty-factor c=0",
    ],
)
def test_it_gives_the_plan_of_the_run_with_the_same_flags(table, flags, monkeypatch):
    found, plans, planned = described(table, *flags.split(), *HERE), [], Outline.planned

    def recording(*arguments, **options):
        plans.append(planned(*arguments, **options))
        return plans[-1]

    monkeypatch.setattr(Outline, "planned", recording)
    assert invoke("run", table, *flags.split(), *HERE).exit_code == 0
    ((budget, work),) = plans
    assert (found["driver_memory"], found["thread_memory"]) == tuple(map(round, budget.peak(work)))
    assert found["hessian"] == budget.route.name
    assert found["n_classes"] == (3 if "multinomial" in flags else None)
    assert found["is_tuning"] == ("--lam" not in flags)


def test_classes_folds_and_tunings_take_more(table):
    def driver(*flags):
        return described(table, "--family", *flags, *HERE)["driver_memory"]

    one = driver("gaussian", "--lam", 1)
    assert driver("multinomial", "--lam", 1) > one
    assert driver("gaussian", "--lam", 1, "--folds", 10) > one
    assert driver("gaussian", "--lams", "1,2,3") > one


def test_it_refuses_the_flags_that_a_run_refuses(table):
    outcome = invoke("info", table, "--family", "multinomial", "--l1-ratio", 1)
    assert outcome.exit_code == 2
    assert "l1_ratio cannot go with the multinomial" in outcome.output


def test_the_limit_of_local_workers_is_not_the_drivers(table):
    assert described(table, "--memory-limit", "400MB")["driver_memory_available"] > 400e6


def test_it_reports_that_a_sketch_refuses_so_many_standard_errors(tmp_path):
    store = write_store(tmp_path / "d.zarr", np.ones((20, 300)), y=np.arange(20))
    found = described(store, "--hessian", "sketch", "--standard-errors")
    assert "List those that you want" in found["refusal"]
