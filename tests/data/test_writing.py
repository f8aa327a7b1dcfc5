import csv
import io

import numpy as np
import pandas as pd
import pytest

from jaxmeta.data import write_csv
from jaxmeta.errors import InputError


def written(frame):
    file = io.StringIO()
    write_csv(frame, file)
    return list(csv.reader(io.StringIO(file.getvalue(), newline="")))


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1+1"])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_is_no_formula_in_a_cell_header_or_index(text, dtype):
    frame = pd.DataFrame({text: pd.Series([text], dtype=dtype)})
    frame.index = pd.Index([text], name="study")
    assert written(frame) == [["study", f"'{text}"], [f"'{text}"] * 2]


def test_text_is_no_formula_where_semicolons_separate():
    assert written(pd.DataFrame({"a": ["x;=1+1"]}))[1] == ["x;'=1+1"]


def test_numbers_and_harmless_text_are_unchanged():
    frame = pd.DataFrame({"y": [-0.1 - 0.2, np.nan], "mixed": [-3, "-1e-5"], "s": ["A-B, é", None]})
    assert written(frame)[1:] == [["-0.30000000000000004", "-3", "A-B, é"], ["", "-1e-5", ""]]


def test_paths(tmp_path):
    frame = pd.DataFrame({"s": ["é"]})
    write_csv(frame, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_bytes() == "s\né\n".encode()
    with pytest.raises(InputError, match="Cannot write"):
        write_csv(frame, tmp_path / "absent" / "out.csv")
