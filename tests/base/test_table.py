"""The printer that the results share."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbl._base import table


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        ([0.5, -1.393e-17, -0.0], ["0.5000", "0", "0"]),
        ([1e-20, 3e-20], ["1.000e-20", "3.000e-20"]),
        ([1.7e9 + 0.25, 1.7e9 + 0.5], ["1,700,000,000.2", "1,700,000,000.5"]),
        ([0.3, 0.1 + 0.2], ["0.3000", "0.3000"]),
        ([np.nan, -np.inf, 2], ["nan", "-inf", "2.000"]),
        ([], []),
    ],
)
def test_figures(values, shown):
    assert table.figures(values) == shown


def test_a_scale_says_what_is_rounding_error():
    assert table.figures([1e-17, 2e-17], scale=1) == ["0", "0"]


@given(st.floats(-1e300, 1e300), st.floats(1e-11, 1))
def test_neighbours_are_told_apart(value, gap):
    other = value * (1 + gap)
    first, second = table.figures([value, other])
    assert (first == second) == (value == other)


def test_names_stay_text_and_columns_line_up():
    text = table.render(["name", "n"], [["a\x1b[2J", 1], ["価格", "1,000"]], more=1200, noun="arms")
    assert text.splitlines() == [
        "name          n",
        "a\\x1b[2J      1",
        "価格      1,000",
        "... and 1,200 more arms",
    ]


def test_column_names():
    assert table.column_names(pd.DataFrame({"a": [1], 2: [3]})) == ("a", 2)
    assert table.column_names(np.eye(2)) is None
