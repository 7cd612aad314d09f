"""One table gives the same features from any source, or an error that names the column."""

import datetime
import decimal
import fractions
import sys

import dask
import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import dacv
from tests.support.cautions import (
    LOOKS_LIKE_DATES,
    NO_BETTER_THAN_NULL,
    tolerates,
    tolerating,
)
from tests.support.checks import assert_same_result
from tests.support.commands import invoke
from tests.support.draws import first_quick, slow
from tests.support.table import TABLE, X, Y, halves, run


def every_form(table, folder):
    """By name: the table in each format, and as each kind of frame."""
    arrow = pa.Table.from_pandas(table, preserve_index=False)
    for name in ("csvs", "parquets"):
        (folder / name).mkdir()
    for number, part in enumerate(halves(table)):
        part.to_csv(folder / f"csvs/{number}.csv.gz", index=False)
        part.to_parquet(folder / f"parquets/{number}")
    table.to_csv(folder / "t.csv", index=False)
    floats = table.map(lambda value: float(value) if isinstance(value, decimal.Decimal) else value)
    floats.to_csv(folder / "t.txt", index=False, sep=";", decimal=",", encoding="utf-16")
    table.to_parquet(folder / "t.parquet")
    table.to_excel(folder / "t.xlsx", index=False)
    pyarrow.feather.write_feather(arrow, folder / "t.feather")
    files = ("t.csv", "t.txt", "t.parquet", "t.xlsx", "t.feather", "csvs", "csvs/*.gz", "parquets")
    lazy = dd.from_pandas(table.reset_index(drop=True), npartitions=3)
    with dask.config.set({"dataframe.convert-string": False}):
        opaque = dd.from_pandas(table.reset_index(drop=True), npartitions=3)
        opaque = opaque.map_partitions(lambda part: part)
    return {name: folder / name for name in files} | {
        "pandas": table,
        "pandas on Arrow": arrow.to_pandas(types_mapper=pd.ArrowDtype),
        "Arrow": pa.Table.from_pandas(table),
        "Arrow stream": arrow.to_reader(7),
        "Arrow dataset": pyarrow.dataset.dataset(folder / "t.parquet"),
        "Polars": pl.from_arrow(arrow),
        "lazy Polars": pl.from_arrow(arrow).lazy(),
        "DuckDB": duckdb.from_arrow(arrow),
        "Dask": lazy,
        "Dask, spooled": opaque,
    }


def random_column(kind, rng, n):
    """The values, and the features that they should give by the ends of their names."""
    if kind in ("text", "category", "gappy text"):
        values = rng.choice(["ely", "rye, east", "wém"], n).astype(object)
        values[:3] = "ely", "rye, east", "wém"
        if kind == "gappy text":
            values[3::5] = None
        levels = pd.Series(values).fillna("(missing)")
        features = {f"={level}": levels == level for level in sorted(set(levels))}
        return pd.Categorical(values) if kind == "category" else values, features
    numbers = {
        "float": rng.standard_normal(n).round(4),
        "integer": rng.integers(-99, 99, n),
        "boolean": np.resize([True, False, False], n),
        "decimal": rng.integers(-9999, 9999, n) / 100,
    }[kind]
    stored = [decimal.Decimal(f"{v:.2f}") for v in numbers] if kind == "decimal" else numbers
    return stored, {"": numbers}


KINDS = ["float", "integer", "boolean", "decimal", "text", "category", "gappy text"]


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.parametrize(
    "kinds",
    # A plain frame of numbers, and a table of nothing but text, are read in ways of their own.
    first_quick([KINDS, KINDS[:3], KINDS[::-1], KINDS[:1], KINDS[3:4], KINDS[4:]], 2),
    ids=", ".join,
)
def test_a_random_table_is_the_same_from_every_source(tmp_path, kinds):
    rng, n = np.random.default_rng(len(kinds)), 40
    table, features = pd.DataFrame(index=rng.permutation(n) + 7), {}
    for number, kind in enumerate(kinds):
        table[f"col {number}"], own = random_column(kind, rng, n)
        features |= {f"col {number}{end}": np.asarray(values, float) for end, values in own.items()}
    table["y"], table["w"] = rng.standard_normal(n).round(4), rng.integers(1, 4, n)
    names = sorted(features, key=lambda name: "=" in name)
    expected = run(
        np.column_stack([features[name] for name in names]), table.y, sample_weight=table.w
    )
    for form, source in every_form(table, tmp_path).items():
        data = dacv.open_data(source, sample_weight="w", one_hot=True)
        result = run(data)
        assert result.feature_names == names, form
        assert_same_result(result, expected)
        assert_allclose(result.predict(data), expected.eta, atol=1e-9, err_msg=form)


@pytest.mark.parametrize(
    "form",
    [pl.from_pandas, pa.Table.from_pandas, duckdb.from_df, lambda t: pl.from_pandas(t).lazy()],
)
def test_predict_matches_the_columns_of_any_table_by_name(form):
    result = run(form(TABLE), "y")
    assert_allclose(result.predict(form(TABLE[["y", "c", "a", "b"]])), result.eta, atol=1e-9)
    with pytest.raises(dacv.InputError, match="lacks: 'b'"):
        result.predict(form(TABLE[["a", "c"]]))


@pytest.mark.parametrize(
    "form", [pl.Series, pa.array, lambda y: pa.chunked_array([y]), lambda y: pl.DataFrame({"t": y})]
)
def test_a_response_may_be_an_arrow_or_polars_column(form):
    assert_same_result(run(X, form(Y)), run(X, Y))


def shuffled(frame):
    return frame.map_partitions(lambda part: part.sample(frac=1))


@pytest.mark.parametrize("keep", [True, False])
@pytest.mark.parametrize("on_cluster", [False, slow(True)])
def test_a_lazy_frame_is_evaluated_once_for_all_its_inputs(request, keep, on_cluster):
    scheduler = request.getfixturevalue("client") if on_cluster else "threads"
    frame = shuffled(dd.from_pandas(TABLE.assign(w=np.arange(90.0)), npartitions=4))
    expected = run(X, Y, sample_weight=np.arange(90)).risk
    with dask.config.set({"dacv.keep": keep, "scheduler": scheduler}):
        assert run(frame, "y", sample_weight="w").risk == pytest.approx(expected)
        assert run(frame[["a", "b", "c"]], frame.y, sample_weight=frame.w).risk == pytest.approx(
            expected
        )
        merged = frame.shuffle("a", npartitions=3)
        assert run(
            merged.drop(columns=["y", "w"]), merged.y, sample_weight=merged.w
        ).risk == pytest.approx(expected)


def test_a_frame_that_is_the_same_each_time_is_read_where_it_is(tmp_path, monkeypatch):
    monkeypatch.setattr("dacv._data.spooling._MOST_IN_MEMORY", 0)
    dd.from_pandas(TABLE, npartitions=3).to_parquet(tmp_path / "t")
    frame = dd.read_parquet(tmp_path / "t")
    data = dacv.open_data(frame[frame.a > -1])
    assert data.scratch is None
    assert_same_result(run(data), run(X[X[:, 0] > -1], Y[X[:, 0] > -1]))


def test_a_query_with_no_order_keeps_each_row_with_its_response():
    relation = duckdb.from_df(TABLE).order("random()")
    with dask.config.set({"dacv.keep": False}):
        assert run(relation, "y").risk == pytest.approx(run(X, Y).risk)


@pytest.mark.parametrize(
    "held",
    [
        lambda v: v.astype(object),
        lambda v: [decimal.Decimal(str(x)) if i % 2 else x for i, x in enumerate(v.tolist())],
        lambda v: [fractions.Fraction(str(x)) for x in v.tolist()],
        lambda v: pd.arrays.SparseArray(v),
        lambda v: v.astype(">f8"),
    ],
)
def test_numbers_are_numbers_however_they_are_held(held):
    table = TABLE.assign(a=held(X[:, 0]), note="x")
    assert_same_result(run(table, one_hot=True, drop="note"), run(X, Y))


@pytest.mark.parametrize(
    "values",
    [
        [10, 20, 75],
        [0.5, 1.5, 2.5],
        [False, True],
        pd.interval_range(0, 3),
        pd.period_range("2024-01", periods=3, freq="M"),
        [(1, 2), (3, 4)],
    ],
)
def test_categories_are_encoded_whatever_their_values(values):
    codes = np.arange(90) % len(values)
    table = TABLE.assign(kind=pd.Categorical.from_codes(codes, values))
    result = run(table, one_hot=True)
    assert_allclose(result.risk, run(np.hstack([X, np.eye(len(values))[codes]]), Y).risk)
    with pytest.raises(dacv.InputError, match="'kind'"):
        run(table)


@pytest.mark.parametrize(
    "kind", [pa.list_(pa.float64()), pa.large_list(pa.float32()), pa.list_(pa.float64(), 2)]
)
def test_lists_of_equal_length_are_features(tmp_path, kind):
    table = pa.table({"e": pa.array(X[:, :2].tolist(), kind), "c": X[:, 2], "y": Y})
    pq.write_table(table, tmp_path / "t.parquet")
    for source in (table, tmp_path / "t.parquet", table.to_pandas(), pl.from_arrow(table)):
        result = run(source)
        assert result.feature_names == ["e[0]", "e[1]", "c"]
        assert_same_result(result, run(X, Y), 1e-6)
        assert_allclose(result.predict(table.select(["c", "e"])), result.eta, atol=1e-6)


DAYS = np.arange(90) % 3
ODD = {
    "ragged": [[1.0] * (1 + day) for day in DAYS],
    "records": [{"k": int(day)} for day in DAYS],
    "words": [["a", "b"]] * 90,
    "complex": DAYS * 1j,
    "jumble": [[1, "a"], 3.0, {"k": 1}] * 30,
}
TIMES = {
    "timestamp": pd.Timestamp("2024-01-01") + pd.to_timedelta(DAYS, "D"),
    "zoned": pd.Timestamp("2024-01-01 09:30", tz="UTC") + pd.to_timedelta(DAYS, "D"),
    "date": [datetime.date(2024, 1, 1 + day) for day in DAYS],
    "duration": pd.to_timedelta(DAYS, "h"),
    "time": [datetime.time(day) for day in DAYS],
}


@pytest.mark.parametrize("name", [*ODD, *TIMES])
def test_other_types_get_a_result_or_an_error_that_names_the_column(name):
    table = TABLE.assign(odd=(ODD | TIMES)[name])
    assert_same_result(run(table, drop="odd"), run(X, Y))
    for options in ({}, {"y": "odd", "drop": "y"}, *[{"one_hot": True}] * (name in ODD)):
        with pytest.raises(dacv.InputError, match="'odd'"):
            run(table, **options)
    if name in TIMES:
        with tolerating(LOOKS_LIKE_DATES):
            assert_allclose(
                run(table, one_hot=True).risk, run(np.hstack([X, np.eye(3)[DAYS]]), Y).risk
            )


@pytest.mark.parametrize(
    ("pattern", "looks"),
    [
        ("P-{0:04}", "an identifier"),
        ("{1}/3/2024", "dates"),
        ("{1} Mar 2024", "dates"),
        ("2024-03-1{1}T10:00:00Z", "dates"),
        ("{1},50 €", "money"),
        ("USD {1}.00", "money"),
        ("{1} %", "percentages"),
    ],
)
def test_one_hot_warns_of_what_is_no_category(pattern, looks):
    table = TABLE.assign(odd=[pattern.format(row, 1 + row % 7) for row in range(90)])
    with pytest.warns(dacv.DacvWarning, match=f"'odd' looks like {looks}.*--drop"):
        result = run(table, one_hot=True)
    result.predict(table)  # where it would only be noise


def test_encoding_all_text_and_a_named_column_add_up(tmp_path):
    table = TABLE.assign(town=list("pq") * 45, zone=DAYS)
    table.to_csv(tmp_path / "t.csv", index=False)
    flags = ["--family", "gaussian", "--lam", 0.1, "--one-hot", "--one-hot-column", "zone"]
    assert "90 rows × 8 columns" in invoke("run", tmp_path / "t.csv", *flags).stdout
    assert run(table, one_hot=[True, "zone"]).n_features == 8


def test_every_function_takes_the_naming_options():
    table = TABLE.assign(n=np.arange(90) % 4, years=np.linspace(0.5, 2, 90), town=list("pq") * 45)
    naming, model = {"exposure": "years", "one_hot": True, "drop": ["y"]}, {"family": "poisson"}
    data = dacv.open_data(table, y="n", **naming)
    assert_same_result(
        dacv.loo(table, "n", lam=1, **naming, **model), dacv.loo(data, lam=1, **model)
    )
    assert dacv.tune(table, "n", **naming, **model).lam == dacv.tune(data, **model).lam
    direct = dacv.exact_loo(table, "n", [3], lam=1, **naming, **model)
    assert_allclose(direct, dacv.exact_loo(data, rows=[3], lam=1, **model))


def test_a_sheet_is_chosen_by_name_or_position(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        TABLE.assign(y=-Y).to_excel(book, sheet_name="Old", index=False)
        TABLE.to_excel(book, sheet_name="Claims 2024", index=False, startrow=2, startcol=1)
        book.sheets["Claims 2024"]["A1"] = "Exported on Monday"
    for sheet in ("claims 2024", 1):
        assert_same_result(run(path, sheet=sheet), run(X, Y))
    with pytest.warns(dacv.DacvWarning, match="first was read"):
        assert_same_result(run(path), run(X, -Y))
    with pytest.raises(dacv.InputError, match=r"no sheet 'New'.*'Old'"):
        run(path, sheet="New")


def test_accounting_negatives_comments_and_a_row_of_units(tmp_path):
    path = tmp_path / "t.csv"
    text = TABLE.to_csv(index=False, float_format=lambda v: f"({-v})" if v < 0 else str(v))
    for comments in ("", "# 1 2:3 4:5\n", '# a, "b, c, d\n#\n' * 400):
        path.write_text(comments + text)
        assert_same_result(run(path), run(X, Y))
    for units, y in (("kg,m,s,EUR", None), ("kg,m,s,EUR", "y"), (",[m],,", None)):
        path.write_text(text.replace("\n", f"\n{units}\n", 1))
        with pytest.raises(dacv.InputError, match=r"Line 2 .* row of units"):
            run(path, y)


def test_arrays_and_plain_frames_need_no_arrow(monkeypatch, tmp_path):
    for name in ("pyarrow", "xarray"):
        monkeypatch.setitem(sys.modules, name, None)
    dacv.convert(X, tmp_path / "d.zarr", y=Y)
    assert_same_result(run(tmp_path / "d.zarr"), run(TABLE))


def test_estimators_evaluate_a_lazy_frame_once():
    frame = shuffled(dd.from_pandas(TABLE.assign(label=Y > 0), npartitions=3))
    for estimator, name, y in (
        (dacv.sklearn.RidgeLOO, "y", Y),
        (dacv.sklearn.LogisticRegressionLOO, "label", Y > 0),
    ):
        lazy, held = estimator().fit(frame[list("abc")], frame[name]), estimator().fit(X, y)
        assert_allclose(lazy.coef_, held.coef_, atol=1e-6)
    assert lazy.classes_.dtype == bool


@tolerates(NO_BETTER_THAN_NULL)
def test_values_beside_a_merged_frame_draw_a_warning():
    frame = dd.from_pandas(TABLE, npartitions=3).shuffle("a")
    with pytest.warns(dacv.DacvWarning, match="may not be in the order of y"):
        run(frame[list("abc")], Y)


def test_a_stream_is_converted_with_values_beside_it(tmp_path):
    dacv.convert(pa.Table.from_pandas(TABLE[list("abc")]).to_reader(), tmp_path / "d.zarr", y=Y)
    assert_same_result(run(tmp_path / "d.zarr"), run(X, Y))


def test_a_sparse_frame_with_labels_stays_sparse():
    frame = TABLE[list("abc")].astype(pd.SparseDtype(float, 0)).assign(y=np.where(Y > 0, "a", "b"))
    assert dacv.open_data(frame).X.nonzeros == np.count_nonzero(X)


@pytest.mark.parametrize("form", [duckdb.from_df, lambda table: pl.from_pandas(table).lazy()])
def test_two_queries_are_not_matched_by_position(form):
    with pytest.raises(dacv.InputError, match="two queries"):
        run(form(TABLE[list("abc")]), form(TABLE[["y"]]))


def test_a_dask_filter_keeps_the_rows_that_dask_keeps():
    frame = dd.from_pandas(TABLE.assign(g=["p", "q", None] * 30), npartitions=3)
    kept = frame[frame.g != "p"]
    result = run(kept[list("abc")].reset_index(drop=True).repartition(npartitions=2), kept.y)
    assert_same_result(result, run(kept.compute(), drop="g"))


def test_a_row_of_nothing_but_gaps_keeps_its_place(tmp_path, monkeypatch):
    monkeypatch.setattr("dacv._data.tables.delimited._PIECE", 60)
    table = TABLE.copy()
    table[40:70] = np.nan
    (path := tmp_path / "t.csv").write_text(table.to_csv(index=False) + ",,,\n")
    result = run(path, missing="drop")
    assert_same_result(result, run(table, missing="drop"))
    assert_allclose(result.predict(path), result.eta)


def test_predict_refuses_longer_lists():
    result = run(pa.table({"e": X[:, :2].tolist(), "y": Y}))
    with pytest.raises(dacv.InputError, match="shorter"):
        result.predict(pa.table({"e": X.tolist()}))


def test_what_arrow_lacks_of_polars_is_converted_or_named():
    frame = pl.from_pandas(TABLE).with_columns(
        odd=pl.Series([1.5] * 90, dtype=pl.Object), n=pl.Series(DAYS, dtype=pl.Int128)
    )
    assert run(frame, drop="odd").n_features == 4
    with pytest.raises(dacv.InputError, match="'odd'"):
        run(frame, one_hot=True)


def test_periods_and_mixed_dates_keep_their_levels(tmp_path):
    expected = run(np.hstack([X, np.eye(3)[DAYS]]), Y).risk
    TABLE.assign(t=pd.period_range("2024-01", periods=3, freq="M")[DAYS]).to_parquet(tmp_path / "t")
    mixed = [datetime.date(2024, 1, 1), *(datetime.datetime(2024, 1, 1, hour) for hour in (1, 2))]
    with tolerating(LOOKS_LIKE_DATES):
        for source in (tmp_path / "t", TABLE.assign(t=mixed * 30)):
            assert run(source, one_hot=True).risk == pytest.approx(expected)


def test_lines_that_start_as_comments_do_may_be_the_table(tmp_path):
    table = TABLE.set_axis([f"#{row}" for row in range(90)])
    table.to_csv(tmp_path / "t.csv", index_label="#")
    assert_same_result(run(tmp_path / "t.csv", "y", drop="#"), run(X, Y))


def test_a_decimal_comma_leaves_a_workbooks_own_numbers_alone(tmp_path):
    TABLE.assign(a=[str(v).replace(".", ",") for v in X[:, 0]]).to_excel(
        tmp_path / "t.xlsx", index=False
    )
    assert_same_result(run(tmp_path / "t.xlsx", decimal=","), run(TABLE.set_index("y"), "y"))


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.parametrize("one_hot", [True, "pair"])
@pytest.mark.parametrize("pairs", [[("a", "b"), ("a",), None], [(1, 2), (1, 3), (2, 2)]])
def test_tuples_are_levels_when_they_are_encoded(pairs, one_hot):
    table = pd.DataFrame({"pair": pairs * 4, "y": np.arange(12.0)})
    result = dacv.loo(table, one_hot=one_hot, family="gaussian", lam=0.1)
    assert set(result.feature_names) == {f"pair={pair or '(missing)'}" for pair in pairs}
    np.testing.assert_allclose(result.predict(table), result.eta)


@tolerates(NO_BETTER_THAN_NULL)
def test_numeric_categories_in_parquet_are_amounts_unless_they_are_encoded(tmp_path):
    table, path = pd.DataFrame({"dose": [1, 5, 20] * 4, "y": np.arange(12.0)}), tmp_path / "t.pq"
    table.astype({"dose": "category"}).to_parquet(path)
    with pytest.warns(dacv.DacvWarning, match="categories of 'dose' as numbers"):
        result = dacv.loo(path, family="gaussian", lam=0.1)
    assert result.risk == pytest.approx(dacv.loo(table, family="gaussian", lam=0.1).risk)
    np.testing.assert_allclose(result.predict(path), result.eta)
    assert dacv.open_data(path, one_hot=True).feature_names == ["dose=1", "dose=20", "dose=5"]
