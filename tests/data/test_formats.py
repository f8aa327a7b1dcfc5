"""Workbooks, Stata, SPSS and Parquet. The files in tables/ hold one invented data set."""

import bz2
import gzip
import io
import lzma
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest

from jaxmeta.data import limits, load_studies
from jaxmeta.errors import InputError

TABLES = Path(__file__).parent / "tables"
FILES = ["calc.ods", "excel97.xls", "stata.dta", "spss.sav"]


def saved(write):
    file = io.BytesIO()
    write(file)
    return io.BytesIO(file.getvalue())


def said(studies):
    return " ".join(note.text for note in studies.notes)


@pytest.mark.parametrize("name", FILES)
def test_the_content_tells_the_format(name):
    studies = load_studies(io.BytesIO((TABLES / name).read_bytes()))
    assert list(studies.y) == [0.26, 0.01, 0.09, -0.13, -0.18, 0.39]
    assert studies.labels[-1] == "Trial F"


@pytest.mark.parametrize("name", FILES)
def test_a_file_cut_short(name):
    content = (TABLES / name).read_bytes()
    with pytest.raises(InputError, match="damaged"):
        load_studies(io.BytesIO(content[: len(content) // 3]))


@pytest.mark.parametrize("name", FILES)
def test_limits_hold_for_each_format(name, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 17)
    with pytest.raises(InputError, match="limit of 17 cells"):
        load_studies(TABLES / name)


def test_spss_labels_and_missing_codes(tmp_path):
    frame = pd.DataFrame(
        {"d": [1, 2, -99, 4, 5], "vi": 1, "dose": [2, 1, 1, 9, 1], "age": [30, 40, 50, 60, 999]}
    )
    labels = {"dose": {1: "low", 2: "high", 9: "not reported"}, "age": {999: "unknown"}}
    pyreadstat.write_sav(
        frame,
        tmp_path / "a.sav",
        column_labels={"d": "Effect size"},
        variable_value_labels=labels,
        missing_ranges={"d": [-99]},
    )
    studies = load_studies(tmp_path / "a.sav", effect="Effect size", moderators="dose + age")
    assert studies.terms == ("Intercept", "dose[T.high]", "age")
    assert studies.X.tolist() == [[1, 1, 30], [1, 0, 40]]
    assert [study.label for study in studies.left_out] == ["3", "4", "5"]
    assert "value labels" in said(studies) and "'999' was read as missing" in said(studies)


@pytest.mark.parametrize("version", [114, 118])
def test_stata_labels_and_single_precision(version):
    frame = pd.DataFrame({"yi": np.float32([0.26, np.nan, 0.1]), "vi": 1})
    frame["arm"] = pd.Categorical(["z", "z", "a"], ["z", "a"])
    file = saved(lambda file: frame.to_stata(file, write_index=False, version=version))
    studies = load_studies(file, moderators="arm")
    assert (list(studies.y), studies.terms[1]) == ([0.26, 0.1], "arm[T.a]")


def test_parquet(monkeypatch):
    frame = pl.DataFrame(
        {
            "yi": pl.Series([0.26, None, 0.1], dtype=pl.Float32),
            "vi": [1, 2, None],
            "tags": [[1], [], [2]],
            "follow-up": pl.Series([1, 2, 3], dtype=pl.Duration),
            "__index_level_0__": ["A", "B", "C"],
        }
    )
    studies = load_studies(saved(frame.write_parquet))
    assert (list(studies.y), studies.labels, len(studies.left_out)) == ([0.26], ("A",), 2)
    monkeypatch.setattr(limits, "MAX_STUDIES", 2)
    with pytest.raises(InputError, match="limit"):
        load_studies(saved(frame.write_parquet))


@pytest.mark.parametrize("codec", ["none", "snappy", "gzip", "brotli", "zstd", "lz4"])
def test_parquet_keeps_the_order_that_pandas_gave_to_categories(codec):
    """The levels are none, low, mid and high, and the rows lie in two row groups."""
    studies = load_studies(TABLES / f"pandas-{codec}.parquet", moderators="dose")
    assert studies.terms == ("Intercept", "dose[T.mid]", "dose[T.high]")
    assert studies.X[:, 1:].tolist() == [[0, 1], [1, 0], [0, 0], [0, 1], [0, 0]]


class Stream:
    """All that another library's table has in common with Arrow's."""

    def __init__(self, table):
        self.__arrow_c_stream__ = table.__arrow_c_stream__


@pytest.mark.parametrize(
    "source",
    [lambda table: table, pl.DataFrame.lazy, Stream, lambda table: saved(table.write_parquet)],
    ids=["polars", "lazy", "arrow", "parquet"],
)
def test_a_polars_table(source):
    dose = pl.Series(["high", "mid", None, "low"], dtype=pl.Enum(["low", "mid", "high"]))
    table = pl.DataFrame({"study": list("ABCD"), "yi": [1, 2, 3, 4], "vi": 0.5, "dose": dose})
    studies = load_studies(source(table), moderators="dose")
    assert (studies.labels, list(studies.y)) == (("A", "B", "D"), [1, 2, 4])
    assert studies.terms == ("Intercept", "dose[T.mid]", "dose[T.high]")


@pytest.mark.parametrize("column", [pd.Series([1.0]), pl.Series([1.0])], ids=["pandas", "polars"])
def test_a_column_is_no_table(column):
    with pytest.raises(InputError, match="not Series"):
        load_studies(column)


def test_the_categories_of_polars_have_no_order():
    table = pl.DataFrame({"yi": 1, "vi": 1, "g": pl.Series(["z", "a"], dtype=pl.Categorical)})
    for source in (table, saved(table.write_parquet)):
        assert load_studies(source, moderators="g").terms[1] == "g[T.z]"


def test_long_text_in_parquet_is_refused_before_it_is_read(monkeypatch):
    notes = [f"{row}" + "x" * 10_000 for row in range(100)]
    file = saved(pl.DataFrame({"yi": 1, "vi": 1, "notes": notes}).write_parquet)
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 900_000)
    monkeypatch.delattr(pl, "nth")
    with pytest.raises(InputError, match="Unpacked"):
        load_studies(file)


def test_a_text_that_is_stored_once_counts_for_each_cell(monkeypatch):
    table = pl.DataFrame({"yi": range(100), "vi": 1, "notes": "x" * 10_000})
    repeated = ods(row(cell("x" * 10_000), repeats=100))
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 900_000)
    for file in (saved(table.write_parquet), repeated):
        with pytest.raises(InputError, match="Unpacked"):
            load_studies(file)


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_a_compressed_file(module, monkeypatch):
    text = b"yi\tvi\n" + b"0.5\t1\n" * 1000
    packed = module.compress(text)
    assert list(load_studies(io.BytesIO(packed)).y) == [0.5] * 1000
    stata = module.compress((TABLES / "stata.dta").read_bytes())
    assert load_studies(io.BytesIO(stata)).y[0] == 0.26
    with pytest.raises(InputError, match="compressed file is damaged"):
        load_studies(io.BytesIO(packed[:-9]))
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", len(text) - 1)
    with pytest.raises(InputError, match="Unpacked"):
        load_studies(io.BytesIO(packed))


def in_code_page(program, tmp_path):
    frame, path = pd.DataFrame({"yi": [1, 2], "vi": 1, "place": ["xxxxx", "y"]}), tmp_path / "a"
    if program == "SPSS":
        pyreadstat.write_sav(frame, path)
    else:
        frame.to_stata(path, version=program)
    path.write_bytes(path.read_bytes().replace(b"xxxxx", "город".encode("cp1251")))
    return path


@pytest.mark.parametrize("program", ["SPSS", 114, 117, 118])
def test_the_encoding_of_stata_and_spss(program, tmp_path):
    path = in_code_page(program, tmp_path)
    studies = load_studies(path, encoding="Windows_1251")
    assert (list(studies.column("place")), studies.notes) == (["город", "y"], ())
    with pytest.raises(InputError, match=r"cannot be read as utf8.*--encoding"):
        load_studies(path, encoding="utf8")
    if program in (114, 117):  # these do not declare one
        assert "cp1252, which gives text such as 'ãîðîä'" in said(load_studies(path))
    else:
        with pytest.raises(InputError, match="--encoding"):
            load_studies(path)


def cell(text, attributes='office:value-type="string"'):
    return f"<table:table-cell {attributes}><text:p>{text}</text:p></table:table-cell>"


def number(value, more=""):
    return cell("rounded", f'office:value-type="float" office:value="{value}" {more}')


def row(*cells, repeats=1):
    start = f'<table:table-row table:number-rows-repeated="{repeats}">'
    return f"{start}{''.join(cells)}</table:table-row>"


def ods(*rows, hidden=""):
    names = ("office", "style", "table", "text")
    spaces = (f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in names)
    content = f"""<office:document-content {" ".join(spaces)}><office:automatic-styles>
        <style:style style:name="ta2"><style:table-properties table:display="false"/></style:style>
        </office:automatic-styles><office:body><office:spreadsheet>
        <table:table table:name="Old" table:style-name="ta2">{hidden}</table:table>
        <table:table table:name="Data">{"".join(rows)}</table:table>
        </office:spreadsheet></office:body></office:document-content>"""
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("content.xml", content)
    return io.BytesIO(file.getvalue())


def test_the_cells_of_ods():
    header = row(*map(cell, ["yi", "vi", "gap", "study", "day", "time", "blind"]))
    comment = "<office:annotation><text:p>Check</text:p></office:annotation>"
    study = row(
        number(0.125, 'table:number-columns-repeated="2"'),
        "<table:covered-table-cell/>",
        cell("Trial<text:s/><text:span>A</text:span>1").replace("<text:p>", comment + "<text:p>"),
        cell("1 Feb", 'office:value-type="date" office:date-value="2004-02-01"'),
        cell("01:30", 'office:value-type="time" office:time-value="PT01H30M00S"'),
        cell("WAHR", 'office:value-type="boolean" office:boolean-value="true"'),
        '<table:table-cell table:number-columns-repeated="16000"/>',
        repeats=2,
    )
    empty = row('<table:table-cell table:number-columns-repeated="16384"/>', repeats=1_048_000)
    studies = load_studies(ods(header, study, empty, hidden=header + study))
    assert studies.labels == ("Trial A1 #1", "Trial A1 #2")
    assert [*studies.y, *studies.v] == [0.125] * 4
    cells = [studies.categories(name)[0] for name in ("day", "time", "blind")]
    assert cells == ["2004-02-01", "01:30:00", "True"]


@pytest.mark.parametrize(
    ("text", "attributes"),
    [
        ("#DIV/0!", 'office:value-type="string" office:string-value=""'),
        ("#WERT!", 'office:value-type="float" office:value="0"'),
        ("Err:502", 'office:value-type="float" office:value="0"'),
    ],
)
def test_an_error_in_ods_is_not_a_missing_value(text, attributes):
    rows = [cell("yi"), cell("vi")], [number(1), number(1)], [cell(text, attributes), number(1)]
    with pytest.raises(InputError, match=f"Row 3.*'{text}' is not a number"):
        load_studies(ods(*(row(*cells) for cells in rows)))


def test_the_cells_of_xls():
    with pytest.raises(InputError, match=r"Row 3.*'#DIV/0!' is not a number"):
        load_studies(TABLES / "kinds-of-cell.xls", moderators="ratio")
    studies = load_studies(TABLES / "kinds-of-cell.xls")
    cells = [studies.categories(name)[0] for name in ("day", "time", "blind")]
    assert cells == ["2004-02-01", "01:30:00", "True"]


def test_a_stray_cell_does_not_fill_the_rectangle_up_to_it(monkeypatch):
    """Each of the ten other sheets has a cell in its last row and column."""
    monkeypatch.setattr(limits, "MAX_CELLS", 1000)
    assert len(load_studies(TABLES / "stray-cells.xls").y) == 8


def test_formulas_saved_as_zero_were_never_computed():
    with pytest.raises(InputError, match=r"Row 2.*'=LN\(B2\)'.*no saved value"):
        load_studies(TABLES / "uncomputed-formulas.xlsx")
    assert load_studies(TABLES / "uncomputed-formulas.xlsx", effect="RR", ratio=True).y[0] > 0


def test_the_sheet_with_all_the_columns_is_read():
    book = openpyxl.Workbook()
    for title, rows in {
        "Sizes": [["study", "n1", "n2"], ["A", 10, 20]],
        "Counts": [["study", "events1", "n1", "events2", "n2"], ["A", 1, 10, 1, 20]],
        "All": [["events1", "n1", "events2", "n2", "age"], [5, 10, 1, 20, 50]],
    }.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    studies = load_studies(saved(book.save), measure="RD", moderators="age")
    assert studies.y == pytest.approx([0.45]) and "Sheet 'All'" in said(studies)
    with pytest.raises(InputError, match="--sheet"):
        load_studies(saved(book.save), measure="RD")


def test_styled_empty_cells_do_not_count(monkeypatch):
    book = openpyxl.Workbook()
    book.active.append(["yi", "vi"])
    book.active.append([1, 2])
    for row in range(1, 50):
        book.active.cell(row, 16_384).number_format = "0.0"
    monkeypatch.setattr(limits, "MAX_CELLS", 4)
    assert load_studies(saved(book.save)).v == [2]


def test_an_ods_cell_repeated_past_the_limit():
    def write(file):
        with zipfile.ZipFile(TABLES / "calc.ods") as source, zipfile.ZipFile(file, "w") as target:
            for name in source.namelist():
                row = b'<table:table-row table:number-rows-repeated="2000000000"'
                target.writestr(name, source.read(name).replace(b"<table:table-row", row, 1))

    with pytest.raises(InputError, match="limit"):
        load_studies(saved(write))


@pytest.mark.parametrize(("limit", "value"), [("MAX_CELLS", 10**5), ("MAX_STUDIES", 19_999)])
def test_text_is_refused_before_it_is_split(limit, value, monkeypatch):
    content = b"yi,vi\n" + b"11,22,33,44,55,66,77,88\n" * 20_000
    monkeypatch.setattr(limits, limit, value)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", len(content))
    tracemalloc.start()
    with pytest.raises(InputError, match="limit"):
        load_studies(io.BytesIO(content))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * len(content)


def test_a_long_xlsx_sheet_is_refused_before_the_rest_is_parsed(monkeypatch):
    book = openpyxl.Workbook()
    for row in [["yi", "vi"], *[[1, 1]] * 6]:
        book.active.append(row)
    for row in range(8, 20):
        book.active.cell(row, 2).number_format = "0.0"  # a style is no content
    monkeypatch.setattr("jaxmeta.data.reading.xlsx._LONG_SHEET", 2)
    monkeypatch.setattr("jaxmeta.data.reading.workbook.check_filled_rows", lambda count: None)
    monkeypatch.setattr(limits, "MAX_STUDIES", 6)
    assert len(load_studies(saved(book.save)).y) == 6
    monkeypatch.setattr(limits, "MAX_STUDIES", 5)
    with pytest.raises(InputError, match="limit of 5 rows below its header"):
        load_studies(saved(book.save))


def test_a_sheets_rows_are_counted_before_they_are_read(monkeypatch):
    book = openpyxl.Workbook()
    for row in [["yi", "vi"], [], *[[1, 1]] * 6]:
        book.active.append(row)
    for source in (lambda: saved(book.save), lambda: TABLES / "calc.ods"):
        monkeypatch.setattr(limits, "MAX_STUDIES", 6)
        assert len(load_studies(source()).y) == 6
        monkeypatch.setattr(limits, "MAX_STUDIES", 5)
        with pytest.raises(InputError, match="limit of 5 rows below its header"):
            load_studies(source())
