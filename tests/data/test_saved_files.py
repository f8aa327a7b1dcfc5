"""Every ordinary way of saving the meat and BCG files gives the clean file's studies."""

import csv
import io
import re
import sys
from importlib.resources import files

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxmeta.data import example, load_studies

OPTIONS = {
    "meat": {"effect": "log_rr", "variance": "variance", "moderators": "processed"},
    "bcg": {"measure": "RR", "moderators": "ablat + alloc"},
}


def clean_rows(name):
    text = (files("jaxmeta.data.examples") / f"{name}.csv").read_text("utf-8")
    return list(csv.reader(text.splitlines()))


def as_csv(rows, encoding="utf-8", **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n", **dialect}).writerows(rows)
    return text.getvalue().encode(encoding)


def as_xlsx(rows, before=None):
    book = openpyxl.Workbook()
    for row in before or []:
        book.active.append(row)
    sheet = book.create_sheet("Data")
    for row in rows:
        sheet.append(row)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def respelled(rows, spell):
    def is_number(cell):
        return re.fullmatch(r"-?[\d.]+", cell)

    return [[spell(cell) if is_number(cell) else cell for cell in row] for row in rows]


def grouped(rows, gap):
    """As spreadsheets do, years are left alone."""
    year = re.compile(r"19\d\d")
    return respelled(
        rows, lambda c: f"{int(c):,}".replace(",", gap) if c.isdigit() and not year.match(c) else c
    )


def with_commas(rows):
    return respelled(rows, lambda cell: cell.replace(".", ","))


TITLE = [["Extraction sheet; version 2, final"], ["Exported", "2024-05-01"], []]
WAYS = {
    "clean": as_csv,
    "BOM": lambda rows: as_csv(rows, "utf-8-sig"),
    "UTF-16 with tabs": lambda rows: as_csv(rows, "utf-16", delimiter="\t"),
    "UTF-16 without a BOM": lambda rows: as_csv(rows, "utf-16-be"),
    "UTF-32": lambda rows: as_csv(rows, "utf-32"),
    "code page": lambda rows: as_csv([["Données – été"], *rows], "cp1252"),
    "Windows line ends": lambda rows: as_csv(rows, lineterminator="\r\n"),
    "old Mac line ends": lambda rows: as_csv(rows, lineterminator="\r"),
    "no last line end": lambda rows: as_csv(rows).rstrip(),
    "all quoted": lambda rows: as_csv(rows, quoting=csv.QUOTE_ALL),
    "spaces around quotes": lambda rows: as_csv(rows, quoting=csv.QUOTE_ALL).replace(b",", b" , "),
    "semicolons": lambda rows: as_csv(rows, delimiter=";"),
    "bars": lambda rows: as_csv(rows, delimiter="|"),
    "spaces": lambda rows: as_csv(rows, delimiter=" "),
    "decimal commas": lambda rows: as_csv(with_commas(rows), delimiter=";"),
    "decimal commas and tabs": lambda rows: as_csv(with_commas(rows), delimiter="\t"),
    "decimal commas in quotes": lambda rows: as_csv(with_commas(rows)),
    "sep line": lambda rows: b"\xef\xbb\xbfsep=^\r\n" + as_csv(rows, delimiter="^"),
    "title": lambda rows: as_csv(TITLE + rows),
    "title and decimal commas": lambda rows: as_csv(TITLE + with_commas(rows), delimiter=";"),
    "group names": lambda rows: as_csv([[f"Group {c}" for c in "ABCDEFGHI"], *rows]),
    "footnote": lambda rows: as_csv([*rows, [], ["NR, not reported"], ["Source: reports"]]),
    "empty rows": lambda rows: as_csv([*rows[:3], [], [" "], *rows[3:], [""] * 4]),
    "empty columns": lambda rows: as_csv([["", *row[:2], "", *row[2:], ""] for row in rows]),
    "reversed columns": lambda rows: as_csv([row[::-1] for row in rows]),
    "pandas index": lambda rows: as_csv([[i or "", *row] for i, row in enumerate(rows)]),
    "capitals": lambda rows: as_csv([[f" {name.upper()}\xa0" for name in rows[0]], *rows[1:]]),
    "words": lambda rows: as_csv([[name.replace("_", " ").title() for name in rows[0]], *rows[1:]]),
    "Unicode minus": lambda rows: as_csv(respelled(rows, lambda c: c.replace("-", "−"))),
    "en dash": lambda rows: as_csv(respelled(rows, lambda c: c.replace("-", "–")), "cp1252"),
    "raised point": lambda rows: as_csv(respelled(rows, lambda c: c.replace(".", "·"))),
    "12.0": lambda rows: as_csv(respelled(rows, lambda c: str(float(c)))),
    "thousands commas": lambda rows: as_csv(grouped(rows, ",")),
    "thousands spaces": lambda rows: as_csv(grouped(rows, "\u202f"), delimiter=";"),
    "code fence": lambda rows: b"```csv\n" + as_csv(rows) + b"```\n",
    "xlsx": lambda rows: as_xlsx(respelled(rows, float)),
    "xlsx with numbers as text": as_xlsx,
    "xlsx with some text": lambda rows: as_xlsx(with_commas(rows[:3]) + respelled(rows[3:], float)),
    "xlsx with a title": lambda rows: as_xlsx([[None, *row] for row in TITLE + rows]),
    "xlsx after a sheet of notes": lambda rows: as_xlsx(rows, before=[["Read me", "first"]]),
}


def assert_clean(studies, name):
    """Against pandas' reading of the clean file, and the definitions written out."""
    frame = example(name)
    if name == "meat":
        assert_array_equal(studies.y, frame.log_rr)
        assert_array_equal(studies.v, frame.variance)
        moderators, terms = [frame.processed], ("processed",)
        labels = frame.study.astype(str)
    else:
        n1, n2 = frame.tpos + frame.tneg, frame.cpos + frame.cneg
        assert_allclose(studies.y, np.log(frame.tpos / n1 / (frame.cpos / n2)), rtol=1e-12)
        assert_allclose(studies.v, 1 / frame.tpos - 1 / n1 + 1 / frame.cpos - 1 / n2, rtol=1e-12)
        moderators = [frame.ablat, frame.alloc == "random", frame.alloc == "systematic"]
        terms = ("ablat", "alloc[T.random]", "alloc[T.systematic]")
        labels = frame.author + " " + frame.year.astype(str)
    assert_array_equal(studies.X, np.column_stack([np.ones(len(frame)), *moderators]))
    assert studies.terms == ("Intercept", *terms)
    assert studies.labels == tuple(labels)
    assert studies.left_out == ()


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("way", WAYS)
def test_saved(way, name, tmp_path):
    path = tmp_path / "données (final).CSV"
    path.write_bytes(WAYS[way](clean_rows(name)))
    assert_clean(load_studies(path, **OPTIONS[name]), name)


@pytest.mark.parametrize("way", ["UTF-16 with tabs", "xlsx"])
def test_standard_input(way, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(WAYS[way](clean_rows("meat")))))
    assert_clean(load_studies("-", **OPTIONS["meat"]), "meat")


def test_a_file_open_as_text():
    text = WAYS["BOM"](clean_rows("meat")).decode()
    assert_clean(load_studies(io.StringIO(text), **OPTIONS["meat"]), "meat")


def test_thousands_points_need_the_decimal_mark():
    content = as_csv(grouped(clean_rows("bcg"), "."), delimiter=";")
    with pytest.raises(ValueError, match=r"Row 5 .*'tneg'.* 13\.536 or 13536.*--decimal"):
        load_studies(io.BytesIO(content), **OPTIONS["bcg"])
    assert_clean(load_studies(io.BytesIO(content), decimal=",", **OPTIONS["bcg"]), "bcg")


def test_a_dataframe_is_left_as_it_was():
    frame = example("meat").rename(columns=str.upper)
    before = frame.copy()
    studies = load_studies(frame, **OPTIONS["meat"])
    assert_clean(studies, "meat")
    studies.y[:] = 0
    assert frame.equals(before)
