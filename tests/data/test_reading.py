"""Files that are ambiguous, damaged or too large, and cells that are not numbers."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxmeta.data import check_model_size, example, limits, load_studies
from jaxmeta.errors import InputError


def load(content, **options):
    return load_studies(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    del book["Sheet"]
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def edited(content, old, new):
    """A workbook with its XML changed as openpyxl cannot change it."""
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(result, "w") as target:
        assert any(old in source.read(name) for name in source.namelist())
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return result.getvalue()


def test_numbers_round_trip_exactly():
    rng = np.random.default_rng(0)
    y = rng.normal(size=500) * 10.0 ** rng.integers(-200, 200, 500)
    text = "yi,vi\n" + "".join(f"{x!r},1\n" for x in y.tolist())
    assert_array_equal(load(text).y, y)
    assert_array_equal(load(text.replace(",", ";").replace(".", ",")).y, y)


@pytest.mark.parametrize("marker", ["", "NA", "n/a", "NR", "NaN", ".", "–", "#N/A", "Not reported"])
def test_missing_values_leave_a_named_study_out(marker):
    studies = load(f"study,yi,vi,notes\nA,1,1,\nB,{marker},2,\nC,3,3,\n")
    assert studies.labels == ("A", "C")
    assert_array_equal([studies.y, studies.v, studies.column("YI")], [[1, 3]] * 3)
    ((label, reason),) = studies.left_out
    assert label == "B" and reason.startswith("missing yi")


@pytest.mark.parametrize(
    "cell", ["0.3*", "<0.1", "12%", "#DIV/0!", "inf", "1_000", "10²", "1.2.3", "(0.3)", "none"]
)
def test_a_cell_that_is_not_a_number_is_located(cell):
    with pytest.raises(InputError) as error:
        load(f"Title\n\nstudy,yi,vi\nA,0.5,1\n\nB,{cell},1\n")
    assert f"Row 6 (B), column 'yi': {cell!r} is not a number" in str(error.value)


@pytest.mark.parametrize(
    ("text", "options", "y"),
    [
        ("yi,vi\n1.234,2.345\n", {}, [1.234]),
        ("yi\tvi\n1.234\t2.345\n", {}, [1.234]),
        ("yi;vi\n1,234;0,5\n", {}, [1.234]),
        ("yi;vi\n1.234;0.5\n", {}, [1.234]),
        ("yi;vi\n1.234;0,5\n", {}, [1234]),
        ("yi;vi\n1.234,5;1\n", {}, [1234.5]),
        ("yi;vi\n1,234;2\n", {"decimal": ","}, [1.234]),
        ("yi;vi\n1,234;2\n", {"decimal": "."}, [1234]),
        ("yi,vi\n－０．５,1\n'2e-1,1\n", {}, [-0.5, 0.2]),
        ("yi:vi\n1:2\n", {"delimiter": ":"}, [1]),
        ("yi,vi\n1,1\n\nyi,vi\n2,1\n", {"header_row": 4}, [2]),
        ("Effect,yi\nyi,vi\n2,1\n", {}, [2]),
        ('yi,vi,study\n1,1,"two\nlines"\n2,1,5" nail\n', {}, [1, 2]),
        ("n,n,yi,vi\n1,2,3,4\n", {"effect": "n #2"}, [2]),
    ],
)
def test_what_the_file_or_an_option_settles(text, options, y):
    assert_array_equal(load(text, **options).y, y)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("yi,vi\n", {}, "no studies below the header"),
        ("1,0.5,0.1\n2,0.4,0.1\n", {}, "Row 1 looks like a study.*--header-row"),
        ("0.5,0.1\nyi,vi\n0.4,0.1\n", {}, "Row 1 looks like a study"),
        ("yi,vi\n1,1\n", {"header_row": 0}, "count from 1"),
        ("yi,vi\nlog,log²\n1,1\n", {}, "Row 2.*units"),
        ("yi,vi\n,1\n", {}, "'yi' has no values"),
        ("yi,vi\n,1\n1,\n", {}, "No study is left"),
        ("yi;vi\n1,234;2\n", {}, "1234 or 1.234.*--decimal"),
        ("yi;vi\n0.5;2\n1,234;2\n", {}, "Row 3.*--decimal"),
        ('yi,vi,refs\n1.234,2,"1,2"\n', {}, "--decimal"),
        ("yi;vi\n0,5;1\n0.5;1\n0,7;1\n", {}, "Row 3.*'0.5' is not written with a decimal comma"),
        ("yi,vi\n0.5,1\n", {"decimal": ","}, "decimal comma, as decimal="),
        ("yi,vi\n1,1\n", {"decimal": ";"}, "--decimal"),
        ("yi,vi\n1,1\n", {"delimiter": ";;"}, "--delimiter"),
        ("yi,vi\n0,5,0,1\n", {}, "Row 2 has 4 cells but the header has 2"),
        ('yi,vi,study\n1,1,"A\n2,1,B\n3,1,C\n', {}, "Row 2 has a quotation mark"),
        ("log_rr,vi\n1,1\n", {"effect": "log_or"}, "no column 'log_or'. Did you mean 'log_rr'"),
        ("ES,es,vi\n1,1,1\n", {"effect": "Es"}, "could be the columns 'ES' and 'es'"),
        ("yi,yi,vi\n1,1,1\n", {}, "2 columns are named 'yi'"),
        ("yi,vi\n1,1\n", {"sheet": "Data"}, "--sheet.*text file"),
        ("yi,vi\n1,1\n", {"encoding": "klingon"}, "unknown"),
        (b"yi,vi,a\n1,1,\xe9\n", {"encoding": "utf-8"}, "Line 2 is not valid utf-8"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", {}, "damaged.*password"),
        (b"PK\x03\x04 cut short", {}, "damaged"),
        (bytes(range(256)) * 8, {}, "neither text nor"),
        ("<html><table>", {}, "HTML"),
    ],
)
def test_what_cannot_be_read_is_explained(content, options, message):
    with pytest.raises(InputError, match=message):
        load(content, **options)


def test_paths_that_cannot_be_read(tmp_path):
    (tmp_path / "trials.csv").touch()
    with pytest.raises(InputError, match=r"no file .*Did you mean .*trials\.csv"):
        load_studies(tmp_path / "trails.csv")
    with pytest.raises(InputError, match="Cannot read"):
        load_studies(tmp_path)
    with pytest.raises(InputError, match="bcg, meat"):
        example("fish")


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Müller – Gómez", "cp1252"), ("Иванов и соавторы", "cp1251"), ("やまだ たろう", "cp932")],
)
def test_a_guessed_code_page_is_stated(name, encoding):
    studies = load(f"study,yi,vi\n{name},1,1\n".encode(encoding))
    assert studies.labels == (name,)
    assert encoding in studies.notes[0].text and "--encoding" in studies.notes[0].text


def test_a_given_code_page_is_used_without_comment():
    studies = load("study,yi,vi\nŁęcka,1,1\n".encode("cp1250"), encoding="cp1250")
    assert (studies.labels, studies.notes) == (("Łęcka",), ())


def test_a_stray_byte_does_not_spoil_utf8():
    assert load("study,yi,vi\nGómez,1,1\n".encode() + b"M\xfcller,1,1\n").labels == (
        "Gómez",
        "Müller",
    )


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("yi,vi,x\n1,1,1\n2,1\n", "fewer cells in row 3"),
        ("yi,vi\n1,1\n\nSmith 2001\n", "in row 4, was skipped: 'Smith 2001'"),
        ("study,yi,vi\nA,1,1\nOverall,1,1\n", "by name: 1 row, 'Overall'"),
        ("yi;vi\n1.234;0,5\n", "'1.234' is 1234"),
    ],
)
def test_doubtful_readings_are_stated(text, note):
    assert note in load(text).notes[0].text


def test_choosing_a_sheet():
    content = workbook(Mortality=[["yi", "vi"], [1, 1]], Pain=[["yi", "vi"], [2, 1]])
    for sheet in ("pain", 2, "2"):
        assert load(content, sheet=sheet).y == [2]
    for sheet, message in [
        (None, "'Mortality' and 'Pain'.*--sheet"),
        ("Pian", "'Pain'"),
        (0, "from 1"),
    ]:
        with pytest.raises(InputError, match=message):
            load(content, sheet=sheet)


def test_formulas_give_their_saved_values():
    content = workbook(Data=[["yi", "vi"], [1, 1], [2, "=1/4"]])
    with pytest.raises(InputError, match=r"Row 3.*no saved value"):
        load(content)
    assert_array_equal(load(edited(content, b"</f><v />", b"</f><v>0.25</v>")).v, [1, 0.25])


def test_a_strict_workbook():
    content = workbook(Data=[["yi", "vi", "study"], [1, 2, "A"]])
    for part in (b"spreadsheetml", b"officeDocument"):
        transitional = b"schemas.openxmlformats.org/%b/2006" % part
        content = edited(content, transitional, b"purl.oclc.org/ooxml/" + part)
    studies = load(edited(content, b"<workbook ", b'<workbook conformance="strict" '))
    assert (studies.y, studies.v, studies.labels) == ([1], [2], ("A",))


def test_an_escaped_carriage_return_makes_no_level():
    rows = [["yi", "vi", "arm_x000D_"], [1, 1, "a"], [2, 1, "b"], ["3_x000d_", 1, "b_x000D_\n"]]
    studies = load(workbook(Data=rows), moderators="arm")
    assert (studies.terms, list(studies.y)) == (("Intercept", "arm[T.b]"), [1, 2, 3])


def test_a_wrong_declared_size_cuts_no_study_off():
    content = workbook(Data=[["yi", "vi"], [1, 1], [2, 1]])
    assert_array_equal(load(edited(content, b'ref="A1:B3"', b'ref="A1:B2"')).y, [1, 2])


@pytest.mark.parametrize(
    ("limit", "value", "content"),
    [
        ("MAX_FILE_BYTES", 10, "yi,vi\n1,1\n2,2\n"),
        ("MAX_ROWS", 2, "yi,vi\n1,1\n2,2\n"),
        ("MAX_CELLS", 5, "yi,vi\n1,1\n2,2\n"),
        ("MAX_STUDIES", 1, "yi,vi\n1,1\n2,2\n"),
        ("MAX_UNPACKED_BYTES", 10_000, workbook(Data=[["yi", "vi"], [1, 1]])),
    ],
    ids=["bytes", "rows", "cells", "studies", "workbook"],
)
def test_size_limits(limit, value, content, monkeypatch):
    load(content)
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(InputError, match="limit"):
        load(content)


def test_model_size():
    check_model_size(1_000_000, 20)
    check_model_size(100_000, 200)
    for k, p in [(1_000_001, 1), (300, 201), (1_000_000, 21)]:
        with pytest.raises(InputError, match="limit"):
            check_model_size(k, p)


@pytest.mark.parametrize(
    ("columns", "index", "label", "labels"),
    [
        ({}, None, None, ("1", "2")),
        ({}, ["A", "B"], None, ("A", "B")),
        ({"study": [7, 8]}, [3, 5], None, ("7", "8")),
        ({"studlab": ["A 2001", "B"], "year": [2001, 2002]}, None, None, ("A 2001", "B 2002")),
        ({"study": [1, 2], "Author": ["A", "A"]}, None, None, ("A #1", "A #2")),
        ({"study": ["A", "B"], "site": ["X", None]}, None, "Site", ("X", "Index 1")),
        ({"study": ["\x1b[31mA\x1b[0m", "B\nC"]}, None, None, ("A", "B C")),
    ],
)
def test_labels(columns, index, label, labels):
    frame = pd.DataFrame({"yi": [1, 2], "vi": [1, 1], **columns}, index=index)
    assert load_studies(frame, label=label).labels == labels


def test_a_slip_in_an_unused_column_waits_until_it_is_used():
    studies = load("yi,vi,year,dose,site\n1,1,1999,0.5,A\n2,1,2OO1,NA,B\n")
    assert_array_equal(studies.column("Dose"), [0.5, np.nan])
    assert list(studies.column("site")) == ["A", "B"]
    with pytest.raises(InputError, match=r"Row 3.*'2OO1' is not a number"):
        studies.column("year")
    with pytest.raises(InputError, match="Did you mean 'dose'"):
        studies.column("doze")


def test_groups_are_text_as_written_and_sort_as_numbers():
    studies = load("yi,vi,Site\n1,1,10\n2,1,1.10\n,1,\n4,1,1.1\n5,1,9\n,1,7\n", groups=["site"])
    assert list(studies.groups["site"]) == ["10", "1.10", "1.1", "9"]
    assert list(studies.groups["site"].categories) == ["1.1", "1.10", "9", "10"]
    assert (list(studies.positions), studies.rows_read) == ([0, 1, 3, 4], 6)
    with pytest.raises(InputError, match=r"Row 3.*column 'site': 'NA' names no group"):
        load("yi,vi,site\n1,1,a\n2,1,NA\n", groups=["site"])
