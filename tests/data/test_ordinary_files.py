"""Text files and workbooks with one column, marks in cells, totals, covers and formulas."""

import re
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dacv
from dacv._data.options import ReadOptions
from dacv._data.tables.delimited import open_delimited
from dacv._storage.locations import Location

N = 36
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(N, 3)).round(3), columns=["a", "b", "y"])
FRAME["y"] = (FRAME.y / 4 + 2 * FRAME.a).round(3)
ROWS = [list(FRAME), *FRAME.to_numpy().tolist()]


def matrix(source, **options):
    data = dacv.open_data(source, **{"y": "y"} | options)
    for warning in data.warnings:
        warnings.warn(warning, stacklevel=1)
    X = data.X.read(0, data.X.shape[0])
    return X.toarray() if hasattr(X, "toarray") else X


def fit(source, **options):
    return dacv.loo(source, family="gaussian", lam=0.01, **options)


def text(folder, content):
    (folder / "t.csv").write_text(content, encoding="utf-8")
    return folder / "t.csv"


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "t.xlsx")
    return folder / "t.xlsx"


def rewritten(path, pattern, replacement):
    with zipfile.ZipFile(path) as old:
        parts = {name: old.read(name).decode() for name in old.namelist()}
    with zipfile.ZipFile(path, "w") as new:
        for name, xml in parts.items():
            new.writestr(name, re.sub(pattern, replacement, xml) if "sheets/" in name else xml)
    return path


@pytest.mark.parametrize(
    "name", ["a", "floor area", "price, net", "a;b", "2024", "# rooms", "% up"]
)
def test_one_column_is_predicted(tmp_path, name):
    result = fit(FRAME[["a", "y"]].rename(columns={"a": name}))
    expected = result.intercept + result.coef[0] * np.array([1234.5, 2345.25])
    for cells in ("1234.5\n2345.25", "1234,5\n2345,25", "1,234.5\n2,345.25", '"1 234,5"\n2 345,25'):
        assert_allclose(result.predict(text(tmp_path, f"{name}\n{cells}\n\n")), expected)
    assert_allclose(result.predict(workbook(tmp_path, s=[[name], [1234.5], [2345.25]])), expected)


def test_one_column_needs_no_model_and_may_hold_words(tmp_path):
    found = matrix(text(tmp_path, "price\n1,5\n2,25\n"), y=np.zeros(2))
    assert_allclose(found, [[1.5], [2.25]])
    frame = pd.DataFrame({"home town": np.where(FRAME.a > 0, "New York", "San Jose"), "y": FRAME.y})
    result = fit(frame, one_hot=True)
    path = text(tmp_path, frame[["home town"]].to_csv(index=False))
    assert_allclose(result.predict(path), result.eta)


@pytest.mark.parametrize("cells", ["1\n\n3\n", '1\n""\n'])
def test_an_empty_line_of_one_column_is_a_missing_value(tmp_path, cells):
    with pytest.raises(dacv.InputError, match="row 1"):
        np.asarray(fit(FRAME[["a", "y"]]).predict(text(tmp_path, f"a\n{cells}")))


@pytest.mark.parametrize(
    ("delimiter", "name", "tags"),
    [
        (",", "tags", ["u|v", "u|w"]),
        (",", "tags", ["plain", "u;v", "u;w", "v;w"]),
        (",", "u;v", ["u;v", "u;w"]),
        (",", "tags", ["1|2|3|4|5", "2|3|4|5|6"]),
        (",", "tags", ["u\tv;w", "u\tw;v"]),
        ("|", "tags", ["u;v", "u;w"]),
        (";", "tags", ["u,v,w,x,y", "u,w,x,y,z"]),
    ],
)
def test_marks_within_cells_do_not_divide_them(tmp_path, delimiter, name, tags):
    frame = FRAME.assign(**{name: np.resize(tags, N)})
    path = text(tmp_path, frame.to_csv(index=False, sep=delimiter))
    assert_allclose(matrix(path, one_hot=True), matrix(frame, one_hot=True))


@pytest.mark.parametrize("label", ["Total", "Gesamt:", "合計", "Kokku", "", None])
@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_a_total_is_left_out(tmp_path, label, ending):
    frame = pd.concat([FRAME, FRAME.sum().round(3).to_frame().T])
    if label is not None:
        frame.insert(0, "id", [*range(N), label])
    path = tmp_path / f"t.{ending}"
    (frame.to_csv if ending == "csv" else frame.to_excel)(path, index=False)
    with pytest.warns(dacv.DacvWarning, match=f"total of the rows above.*{label or ''}.*left out"):
        assert_allclose(matrix(path, drop=["id"] * (label is not None)), FRAME[["a", "b"]])


@pytest.mark.parametrize("label", ["North total", "Subtotal:"])
def test_subtotals_are_left_out(tmp_path, monkeypatch, label):
    monkeypatch.setattr("dacv._data.tables.delimited._PIECE", 150)
    frame, rows = FRAME + 20, [["id", *FRAME]]
    for part in np.split(frame.to_numpy(), 3):
        rows += [*(["r", *row] for row in part), [label, *part.sum(0)], []]
    rows += [[label, *frame.sum()]]
    with pytest.warns(dacv.DacvWarning, match="4 rows that are totals"):
        assert_allclose(matrix(workbook(tmp_path, s=rows), drop="id"), frame[["a", "b"]])


def test_the_total_of_a_long_file_is_found_by_reading_it_again(tmp_path, monkeypatch):
    monkeypatch.setattr("dacv._data.tables.delimited._PIECE", 150)
    monkeypatch.setattr("dacv._data.tables.delimited._FOLLOWED_ROWS", 5)
    frame = FRAME + 20
    content = pd.concat([frame, frame.sum().to_frame().T]).to_csv(
        index=False, sep=";", decimal=",", float_format="%.2f"
    )
    with pytest.warns(dacv.DacvWarning, match="left out"):
        assert len(matrix(text(tmp_path, content))) == N


def test_totals_in_a_margin_at_the_top_or_in_doubt(tmp_path):
    rows = [*([None, *row] for row in ROWS), ["Total", *FRAME.sum()]]
    with pytest.warns(dacv.DacvWarning, match="left out"):
        assert len(matrix(workbook(tmp_path, s=rows))) == N
    with pytest.raises(dacv.InputError, match=r"first row .* is the total"):
        matrix(workbook(tmp_path, s=[ROWS[0], list(FRAME.sum()), *ROWS[1:]]))
    firms = FRAME.set_axis([*(f"firm {i}" for i in range(N - 1)), "Total"])
    with pytest.warns(dacv.DacvWarning, match="may be a total.*read as data"):
        assert len(matrix(text(tmp_path, firms.to_csv()))) == N


def test_rows_that_add_up_by_chance_are_data(tmp_path):
    rng = np.random.default_rng(1)
    steps = np.arange(1, 41)[:, None] * [1.125, 2.375, 1000.5]
    tables = [steps, rng.normal(size=(5000, 1)).round(2) * [1, 1, 2]]
    tables += [rng.poisson(0.7, size=(n, 3)) for n in range(8, 40)]
    for values in tables:
        path = text(tmp_path, pd.DataFrame(values, columns=list(FRAME)).to_csv(index=False))
        assert len(matrix(path)) == len(values)


@pytest.mark.parametrize(
    "cover",
    [
        [["See the next tab."]],
        [["Version", 3], ["Year", 2024], ["Rows", N]],
        [["Column", "Meaning"], ["a", "Age"], ["y", "Yield"]],
    ],
)
def test_a_cover_sheet_is_passed_over(tmp_path, cover):
    with pytest.warns(dacv.DacvWarning, match="'Figures' was read"):
        assert len(matrix(workbook(tmp_path, Cover=cover, Figures=ROWS))) == N


def test_a_sheet_that_misstates_its_size_is_still_the_first(tmp_path):
    path = workbook(tmp_path, First=[[], *ROWS], Second=ROWS[:9])
    with pytest.warns(dacv.DacvWarning, match="the first was read"):
        assert len(matrix(rewritten(path, r'dimension ref="[^"]*"', 'dimension ref="A1"'))) == N


@pytest.mark.parametrize("saved", ["<v/>", "", "<v>0</v>"])
def test_formulas_without_values_are_refused_where_they_are_used(tmp_path, saved):
    rows = [["=TODAY()"], [*FRAME, "c"], *([*row, "=A3*2"] for row in ROWS[1:])]
    path = rewritten(workbook(tmp_path, s=rows), r"</f><v ?(/>|></v>)", f"</f>{saved}")
    with pytest.raises(dacv.InputError, match=r"Cell D38 .* formula"):
        matrix(path, missing="indicator")
    assert_allclose(matrix(path, drop="c"), FRAME[["a", "b"]])


def test_formulas_with_values_are_read(tmp_path):
    rows = [[*FRAME, "c"], *([*row, "=1+1"] for row in ROWS[1:])]
    path = rewritten(workbook(tmp_path, s=rows), r"</f><v ?(/>|></v>)", "</f><v>2</v>")
    assert_allclose(matrix(path)[:, 2], 2)


def test_ordinary_tables_lose_no_row_and_draw_no_warning(tmp_path):
    rng = np.random.default_rng(2)
    levels = [["Good", "Poor", "Average"], ["kids", "all"], ["Total loss", "Mean Girls", "mean"]]
    for i in range(300):
        n = rng.integers(4, 40)
        columns = {"c": rng.choice(levels[i % 3], n), "a": rng.poisson(1 + i % 4, n)}
        frame = pd.DataFrame(columns | {"b": rng.integers(0, 2, n), "y": rng.integers(0, 2, n)})
        path = text(tmp_path, frame.to_csv(index=False))
        file = open_delimited(Location(str(path)), ReadOptions(), [])
        assert (sum(len(cells) for (cells,) in file.read([1])), file.warnings) == (n, [])


def test_a_doubling_series_is_data(tmp_path):
    n = 2 ** np.arange(24)
    for a in (n, n[::-1]):
        content = pd.DataFrame({"a": a, "y": 3 * a}).to_csv(index=False)
        assert len(matrix(text(tmp_path, content))) == 24
    content = pd.DataFrame({"a": [1, *n], "y": [3, *3 * n]}).to_csv(index=False)
    with pytest.warns(dacv.DacvWarning, match="read as data"):
        assert len(matrix(text(tmp_path, content))) == 25


@pytest.mark.parametrize(
    "rows",
    [
        [*(["r", *row] for row in ROWS[1:]), ["Average", *FRAME.mean()]],
        [["p", 100, 200, 300], ["q", 150, 250, 350], ["Total", 250, 450, 650]],
        [*[["p", 100, 200, 300]] * 3, ["Total", 300, 600, 900], ["Total", 1, 2, 3]],
    ],
    ids=["mean", "two terms", "ordinary label"],
)
def test_a_row_in_doubt_is_kept(tmp_path, rows):
    with pytest.warns(dacv.DacvWarning, match="read as data"):
        assert len(matrix(workbook(tmp_path, s=[["id", *FRAME], *rows]), drop="id")) == len(rows)


def test_predict_keeps_a_total(tmp_path):
    frame = pd.concat([FRAME, FRAME.sum().round(3).to_frame().T])
    result, path = fit(FRAME), text(tmp_path, frame.to_csv(index=False))
    with pytest.warns(dacv.DacvWarning, match="total of the rows above.*kept"):
        found = np.asarray(result.predict(path))
    assert_allclose(found, result.intercept + frame[["a", "b"]] @ result.coef)


@pytest.mark.parametrize("saved", ["<v/>", "<v>0</v>"])
def test_a_footer_of_formulas_without_values_is_left_out(tmp_path, saved):
    sums = [f"=SUM({column}2:{column}37)" for column in "ABC"]
    path = workbook(tmp_path, s=[*ROWS, [], sums, ["Average", *sums[1:]]])
    with pytest.warns(dacv.DacvWarning, match="From row 39 on.*footer"):
        found = matrix(rewritten(path, r"</f><v ?(/>|></v>)", f"</f>{saved}"))
    assert_allclose(found, FRAME[["a", "b"]])
    for rows in ([[1.5, *sums[1:]]], [sums] * 9):
        with pytest.raises(dacv.InputError, match="never saved"):
            matrix(workbook(tmp_path, s=[*ROWS, *rows]))
