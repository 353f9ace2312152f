"""Labels in every container, and the errors for those that are not labels."""

import numpy as np
import pytest

from rbl._estimators.source_labels import read_labels


@pytest.mark.parametrize(
    "labels",
    [
        [7, -2, 7],
        (np.int8(7), 3, 7),
        [2**70, 1, 2**70],
        np.array([2**64 - 1, 5, 2**64 - 1], dtype=np.uint64),
        np.array([2**63 - 1, -(2**63), 2**63 - 1]),
        np.ma.array([4, 3, 4]),
        ["007", "7", "007"],
        ["a\0", "a", "a\0"],
        np.array(["é", "=1+1", "é"]),
    ],
)
def test_labels_come_back_as_they_were_given(labels):
    names, codes = read_labels(labels, 3)
    assert names[codes].tolist() == list(labels)
    assert names.tolist() == sorted(set(names.tolist()))
    assert set(map(type, names.tolist())) in ({int}, {str})


def test_one_label_for_all_a_column_and_bytes():
    for label in "shop", 12, np.int32(12):
        names, codes = read_labels(label, 4)
        assert (names.tolist(), codes.tolist()) == ([label], [0] * 4)
    assert read_labels(np.array([[3], [1]]), 2)[1].tolist() == [1, 0]
    assert read_labels(np.array([b"b", b"a"]), 2)[0].tolist() == ["a", "b"]


@pytest.mark.parametrize("dtype", ["category", "string", "object"])
def test_pandas_columns(dtype):
    pd = pytest.importorskip("pandas")
    names, codes = read_labels(pd.Series(["b", "a", "b"], index=[5, 1, 0], dtype=dtype), 3)
    assert names[codes].tolist() == ["b", "a", "b"]
    with pytest.raises(ValueError, match=r"missing label .* position 1"):
        read_labels(pd.Series(["b", None, "b"], dtype=dtype), 3)


@pytest.mark.parametrize(
    ("labels", "error", "words"),
    [
        ([1, None, 2], ValueError, "missing label .* position 1"),
        (np.array([1, 2, np.nan]), ValueError, "missing label .* position 2"),
        (["a", "", "b"], ValueError, "missing label"),
        (np.ma.array([1, 2, 3], mask=[1, 0, 0]), ValueError, "missing label .* position 0"),
        ([1, "1", 2], TypeError, "mixed types, such as 1 and '1'"),
        ([1.5, 2, 3], TypeError, "integers or strings, got float"),
        ([True, False, True], TypeError, "got bool"),
        ([[1], [2, 3], 4], TypeError, "got list"),
        ({1, 2, 3}, TypeError, "got a set"),
        ([1, 2], ValueError, "length of 2 for 3 reports"),
        (np.ones((3, 2), int), ValueError, "1-dimensional"),
    ],
)
def test_bad_labels_are_explained(labels, error, words):
    with pytest.raises(error, match=f"^sources .*{words}"):
        read_labels(labels, 3)
