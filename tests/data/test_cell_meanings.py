"""A cell means the same in every format and role, in the fit and afterwards."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dacv
from dacv._data.dates import parse_date
from dacv._data.names import lookalikes
from dacv._data.tables import delimited
from tests.support.cautions import NO_BETTER_THAN_NULL, tolerates
from tests.support.draws import first_quick

# The labels have nothing to do with the features.
pytestmark = tolerates(NO_BETTER_THAN_NULL)

N = 36
RIDGE = {"family": "gaussian", "lam": 0.1}
CLASSES = {"family": "multinomial", "lam": 0.1}
LOGISTIC = {"family": "logistic", "lam": 0.1}
AWKWARD = [
    ("042", "0042", "42"),
    ("3.0", "3.1", "3.10"),
    (2**56 + 1, 2**56 + 2, -7),
    ("9" * 22, "9" * 21 + "8", "5"),
    ("1.10", "1.1", "3.30"),
    ("7", "8", "other"),
    ("None", "?", "é"),
]


def table(n=N, seed=0, **cycled):
    a, noise = np.random.default_rng(seed).normal(size=(2, n)).round(3)
    columns = {name: [values[i % len(values)] for i in range(n)] for name, values in cycled.items()}
    return pd.DataFrame({"a": a, "y": (a + noise).round(3)} | columns)


def as_csv(frame, path, **options):
    frame.to_csv(path.with_suffix(".csv"), index=False, **options)
    return path.with_suffix(".csv")


def as_workbook(frame, path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(list(frame))
    for row in frame.to_numpy(object).tolist():  # a sheet's numbers are floats
        book.active.append([str(v) if isinstance(v, int) else v for v in row])
    book.save(path.with_suffix(".xlsx"))
    return path.with_suffix(".xlsx")


def as_parquet(frame, path):
    frame.to_parquet(path.with_suffix(".parquet"), index=False)
    return path.with_suffix(".parquet")


def as_folder(frame, path):
    path.mkdir()
    for start in range(0, len(frame), 12):
        as_csv(frame[start : start + 12], path / f"part{start:03}")
    return path


FORMATS = [
    as_csv,
    as_workbook,
    as_parquet,
    as_folder,
    lambda frame, path: pa.Table.from_pandas(frame),
]


@tolerates(".*spelled almost alike", "The model was validated by groups")
@pytest.mark.parametrize("seed", first_quick(range(len(AWKWARD)), 2))
def test_awkward_values_give_one_model_from_every_format(tmp_path, seed):
    rng = np.random.default_rng(seed)
    labels, levels = AWKWARD[seed], AWKWARD[(seed + 1) % len(AWKWARD)]
    sites, frame = [*map(str, AWKWARD[0] + AWKWARD[2])], table(seed=seed)
    for name, values in {"y": labels, "level": levels, "site": sites}.items():
        frame[name] = [values[at] for at in rng.permutation(N) % len(values)]
    frame["id"] = [f"{'0' * (row % 3)}{row // 3}" for row in range(N)]
    roles = {"y": "y", "one_hot": ["level"], "groups": "site", "row_id": "id"}
    expected = dacv.loo(frame, **roles, **CLASSES)
    assert sorted(expected.classes.tolist()) == sorted(labels)
    assert len(expected.feature_names) == 4
    new = (
        frame[frame.y == labels[1]].drop(columns="id").eval("a = a + 1")
    )  # alone, a code looks most like a number
    predicted, score = expected.model.predict(new), expected.score(new).value

    for number, write in enumerate(FORMATS):
        source, options = write(frame, tmp_path / f"fit{number}"), roles
        if number == seed % len(FORMATS):
            dacv.convert(source, tmp_path / "data.zarr", **roles)
            source, options = tmp_path / "data.zarr", {}
        result = dacv.loo(source, **options, **CLASSES)
        if number == (seed + 1) % len(FORMATS):
            result.save(tmp_path / "result.zarr")
            result = dacv.load(tmp_path / "result.zarr")
        assert result.classes.tolist() == expected.classes.tolist()
        assert result.feature_names == expected.feature_names
        assert result.risk == pytest.approx(expected.risk)
        assert result.to_pandas().index.tolist() == frame.id.tolist()
        assert len(set(np.asarray(result.group).tolist())) == len(sites)
        rows = FORMATS[(number + seed) % len(FORMATS)](new, tmp_path / f"new{number}")
        assert result.predict(rows).compute() == pytest.approx(predicted)
        assert result.score(rows).value == pytest.approx(score)
    result.model.save(tmp_path / "model.json")
    model = dacv.load(tmp_path / "model.json")
    assert model.classes.tolist() == expected.classes.tolist()
    assert model.predict(new.to_dict("records")) == pytest.approx(predicted)


@tolerates(".*spelled almost alike")
@pytest.mark.parametrize("labels", [("3.1", "3.10", "4"), ("7", "07", "8"), ("1", "2", "x")])
def test_codes_that_first_differ_in_a_later_batch_stay_apart(tmp_path, monkeypatch, labels):
    monkeypatch.setattr(delimited, "_PIECE", 64)
    frame = table().assign(y=np.repeat(labels, N // 3))
    result = dacv.loo(as_csv(frame, tmp_path / "t"), **CLASSES)
    assert result.classes.tolist() == sorted(labels)
    assert result.risk == pytest.approx(dacv.loo(frame, **CLASSES).risk)


@pytest.mark.parametrize(
    "labels", [*AWKWARD[:4], (2**63 + 1, 2**63 + 2, 7), (2**70 + 1, 2**70 + 2, -7)]
)
def test_positive_is_one_class(tmp_path, labels):
    frame = table(y=labels)
    for source in (frame, as_csv(frame, tmp_path / "t")):
        result = dacv.loo(source, positive=str(labels[1]), **LOGISTIC)
        assert np.asarray(result.y).tolist() == [0, 1, 0] * (N // 3)
        new = table(seed=1, y=labels)
        chance = result.model.predict(new)
        loss = -np.log(np.where(np.arange(N) % 3 == 1, chance, 1 - chance)).mean()
        assert result.score(as_csv(new, tmp_path / "new")).value == pytest.approx(loss)


@pytest.mark.parametrize("dtype", ["Int64", pd.ArrowDtype(pa.decimal128(38, 0))])
def test_long_labels_beside_a_missing_one_stay_apart(tmp_path, dtype):
    labels = [2**56 + 1, 2**56 + 2, 7] * (N // 3 - 1) + [None] * 3
    frame = table().assign(y=pd.array(labels, dtype))
    pytest.importorskip("pyarrow.parquet").write_table(
        pa.table(dict(frame)), tmp_path / "t.parquet"
    )
    result = dacv.loo(tmp_path / "t.parquet", missing="drop", **CLASSES)
    assert sorted(map(int, result.classes)) == [7, 2**56 + 1, 2**56 + 2]


@pytest.mark.parametrize("least", [-1, 1])
def test_listed_labels_beyond_int64_are_exact(tmp_path, least):
    labels = [least, 2**63 + 1, 2**63 + 2]
    result = dacv.loo(table()[["a"]], labels * (N // 3), **CLASSES)
    assert result.classes.tolist() == result.model.classes.tolist() == labels
    result.save(tmp_path / "result.zarr")
    assert list(map(int, dacv.load(tmp_path / "result.zarr").classes)) == labels


def test_padded_amounts_are_stored_as_numbers(tmp_path):
    frame = table(y=np.arange(N) / 4)
    path = as_csv(frame, tmp_path / "t", float_format="%.3f", sep=";", decimal=",")
    y = dacv.open_data(path, decimal=",").per_row["y"].read(0, N)
    assert y.dtype == float
    assert y.tolist() == frame.y.tolist()


@pytest.mark.parametrize("options", [{"one_hot": ["dose"]}, {"formula": "y ~ a + C(dose)"}])
def test_a_number_is_one_level_in_the_fit_and_in_new_rows(tmp_path, options):
    frame = table(dose=[0.5, 2.0, 1000.0, 1.125])
    sources = [
        frame,
        as_csv(frame, tmp_path / "padded", float_format="%.3f"),
        as_csv(frame, tmp_path / "exponents", float_format="%.5e"),
        as_csv(frame, tmp_path / "commas", sep=";", decimal=","),
    ]
    for fitted in sources:
        model = dacv.loo(fitted, **options, **RIDGE).model
        for rows in sources:
            assert model.predict(rows) == pytest.approx(model.predict(fitted))


def test_another_code_is_not_taken_for_a_known_level(tmp_path):
    result = dacv.loo(table(zone=["042", "7"]), one_hot=True, **RIDGE)
    with pytest.warns(dacv.DacvWarning, match="never saw 'zone=0042', 'zone=07', 'zone=42'"):
        result.model.predict(table(zone=["0042", "07", "42"]))


def test_a_formulas_factor_keeps_codes_apart(tmp_path):
    frame, formula = table(zone=["042", "0042", "7"]), "y ~ a + (1|zone)"
    result = dacv.loo(as_csv(frame, tmp_path / "t"), formula=formula, **RIDGE)
    assert result.risk == pytest.approx(dacv.loo(frame, formula=formula, **RIDGE).risk)


def test_words_for_missing_among_numeric_levels_are_one_level(tmp_path):
    path = as_csv(table(zone=["1", "NA", "2", "n/a"]), tmp_path / "t")
    result = dacv.loo(path, one_hot=["zone"], **RIDGE)
    assert result.feature_names == ["a", "zone=(missing)", "zone=1", "zone=2"]
    for rows in (path, table(zone=[1, None, 2, None])):
        assert result.model.predict(rows) == pytest.approx(np.asarray(result.eta))


@pytest.mark.parametrize("role", ["y", "groups"])
def test_a_label_that_is_taken_for_missing_is_quoted(tmp_path, role):
    path = as_csv(table(region=["EU", "NA", "APAC", "ME"]), tmp_path / "t")
    options = {role: "region"} | (CLASSES if role == "y" else RIDGE)
    with pytest.raises(dacv.InputError, match="'NA'"):
        dacv.loo(path, **options)
    with pytest.warns(dacv.DacvWarning) as caught:
        dacv.loo(path, missing="drop", **options)
    assert any("'region', 'NA' is taken as a missing" in str(w.message) for w in caught)


def test_a_column_that_begins_empty_is_what_its_later_cells_are(tmp_path):
    late = {"word": ["NA"] * 230 + ["x"] * 10, "amount": [""] * 230 + ["2.5"] * 10}
    path = as_csv(table(240, **late), tmp_path / "t")
    assert dacv.open_data(path, one_hot=True).feature_names == ["a", "amount", "word=na", "word=x"]


def test_lookalikes_are_those_that_a_reader_would_confuse():
    for pair in (["St Ives", "St. Ives"], ["a-b", "a_b"], ["ｘ1", "x1"], ["café", "cafe"]):
        assert lookalikes([*pair, "other"]) == pair
    assert not lookalikes(["A", "A-", "A+", "1.5", "15", "1-5", "-1", "1", "<5", ">5", ".", "-"])


@pytest.mark.parametrize(
    "spelling",
    ["%d/%m/%Y", "%m/%d/%Y %I:%M %p", "%d.%m.%Y %H:%M", "%B %d, %Y", "%d%b%Y", "%Y.%m.%d"],
)
def test_a_column_of_dates_with_one_reading_is_times(tmp_path, monkeypatch, spelling):
    monkeypatch.setattr(delimited, "_PIECE", 64)  # most batches then prove nothing
    days = pd.date_range("2024-01-02", periods=N)
    path = as_csv(table().assign(day=days), tmp_path / "t", date_format=spelling)
    assert (dacv.open_data(path, time="day").per_row["time"].read(0, N) == days.to_numpy()).all()


def test_dates_with_two_readings_or_none_are_refused():
    assert not any(map(parse_date, ["01/02/2024", "25/01/24", "31 Feb 2024", "3 Foo 2024"]))
    with pytest.raises(dacv.InputError, match="'01/26/2024'"):
        dacv.open_data(table(day=["25/01/2024", "01/26/2024"]), time="day")


def test_groups_that_list_columns_are_refused():
    with pytest.raises(dacv.InputError, match="groups lists the columns 'site', 'ward'"):
        dacv.loo(table(site=[1, 2], ward=["x", "y", "z"]), groups=["site", "ward"], **RIDGE)


def test_only_the_names_that_a_model_uses_must_not_repeat(tmp_path):
    frame = table(x=["u"], z=[1.0])
    result, new = dacv.loo(frame[["a", "y"]], **RIDGE), frame.set_axis(list("ayxx"), axis=1)
    for rows in (new, as_csv(new, tmp_path / "t")):
        assert result.predict(rows).compute() == pytest.approx(np.asarray(result.eta))
        assert result.model.predict(rows) == pytest.approx(np.asarray(result.eta))
    with pytest.raises(dacv.InputError, match=r"repeat \('a'\)"):
        result.predict(frame.set_axis(list("ayxa"), axis=1))


@pytest.mark.parametrize(
    "kind", ["Int64", "Float32", "category", "int64[pyarrow]", "arrow", "polars"]
)
def test_every_input_may_be_an_array_of_a_table_library(kind):
    def wrapped(values):
        if kind == "polars":
            return pytest.importorskip("polars").Series(values)
        return pa.array(values) if kind == "arrow" else pd.Series(values).astype(kind).array

    rows, X = np.arange(N), table()[["a"]]
    counts = {"y": rows % 4, "sample_weight": 1 + rows % 2, "offset": rows % 2}
    for more in ({"exposure": 1 + rows % 3, "groups": rows % 9}, {"time": rows, "row_id": rows}):
        plain, options = counts | more, {"family": "poisson", "lam": 0.1}
        options |= {"folds": 3} if "time" in more else {}
        result = dacv.loo(X, **{role: wrapped(v) for role, v in plain.items()}, **options)
        assert result.risk == pytest.approx(dacv.loo(X, **plain, **options).risk)
    assert result.model.predict(X, offset=wrapped(rows % 2)) == pytest.approx(
        result.model.predict(X, offset=rows % 2)
    )


def test_a_few_padded_fractions_are_numbers(tmp_path):
    frame = table(y=[2.5, 5.0, 10.0])
    path = as_csv(frame, tmp_path / "t", float_format="%.3f")
    assert dacv.open_data(path).per_row["y"].read(0, N).tolist() == frame.y.tolist()
    assert dacv.loo(path, **CLASSES).classes.tolist() == [2.5, 5, 10]


@pytest.mark.parametrize("options", [CLASSES, LOGISTIC | {"positive": "2"}])
def test_a_plain_number_finds_the_only_code_with_its_value(tmp_path, options):
    result = dacv.loo(as_csv(table(y=["01", "02", "03"]), tmp_path / "t"), **options)
    expected = result.score(table(seed=1, y=["01", "02", "03"])).value
    new = as_csv(table(seed=1, y=[1, 2, 3]), tmp_path / "new")
    assert result.score(new).value == pytest.approx(expected)


def test_a_whole_number_is_one_class_beside_codes(tmp_path):
    frame = table(y=["1.5", "1.50", "2", "2.0"])
    with pytest.warns(dacv.DacvWarning, match="'1.5', '1.50' are spelled almost alike"):
        result = dacv.loo(as_csv(frame, tmp_path / "t"), **CLASSES)
    assert result.classes.tolist() == ["1.5", "1.50", "2"]
    with pytest.warns(dacv.DacvWarning, match="spelled almost alike"):
        assert len(dacv.loo(frame, **CLASSES).classes) == 4


@tolerates(".*(dropped|left out|missing value)")
def test_a_stray_word_is_quoted_and_makes_no_class_of_missing_numbers(tmp_path):
    path = as_csv(table(y=["1", "0", "1", "0", "?", "unknown"]), tmp_path / "t")
    with pytest.warns(dacv.DacvWarning, match="y has 'unknown' among its numbers"):
        dacv.loo(path, positive=1, missing="drop", **LOGISTIC)
    assert dacv.loo(path, missing="drop", **CLASSES).classes.tolist() == ["0", "1", "unknown"]


def test_answers_among_numeric_levels_stay_levels(tmp_path):
    path = as_csv(table(c=["none", "1", "2", "", "-", "?"]), tmp_path / "t")
    result = dacv.loo(path, one_hot=["c"], **RIDGE)
    assert result.feature_names == ["a", "c=(missing)", "c=-", "c=1", "c=2", "c=?", "c=none"]
    assert result.model.predict(path) == pytest.approx(np.asarray(result.eta))


def test_unlike_spellings_that_become_one_class_are_quoted(tmp_path):
    with pytest.warns(dacv.DacvWarning, match="'1E2' and '100' are taken as one value"):
        result = dacv.loo(as_csv(table(y=["1E2", "100", "7"]), tmp_path / "t"), **CLASSES)
    assert result.classes.tolist() == [7, 100]
