import pytest
from matplotlib.figure import Figure

import jaxmeta as jm


@pytest.fixture
def ax():
    return Figure((9, 6)).add_subplot()


@pytest.fixture(scope="session")
def pooled():
    return jm.fit_table(jm.example("bcg"), measure="RR")


@pytest.fixture(scope="session")
def by_latitude():
    return jm.fit_table(jm.example("bcg"), measure="RR", moderators="ablat", method="dl")


@pytest.fixture(scope="session")
def awkward():
    """Text that is invalid as mathtext or active as HTML, in every place that a file can put it."""
    bcg = jm.example("bcg")
    table = bcg[["tpos", "tneg", "cpos", "cneg"]].assign(
        study=[f"$x^$ <script>alert({i})</script>" for i in range(len(bcg))]
    )
    table["$y^$ <i>"] = bcg.ablat
    table["$z^$ <b>"] = ["$a^$<u>" if alloc == "random" else "$b^$<s>" for alloc in bcg.alloc]
    return jm.fit_table(table, measure="RR", moderators=["$y^$ <i>", "$z^$ <b>"], method="dl")
