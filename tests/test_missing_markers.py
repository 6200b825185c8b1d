import numpy as np
import pandas as pd
import pytest

from slimjax._input.missing import apply_missing

NAN = np.nan


def test_markers_match_numbers_by_value_and_text_by_spelling():
    frame = pd.DataFrame(
        {
            "whole": [1, -999, 3],
            "typed": ["-999.0", " nd ", "2.5"],
            "single": np.float32([1, -999.9, 2]),
            "site": ["north", "ND", "south"],
        },
        index=[7, 7, 9],
    )
    before = frame.copy()
    found = apply_missing(frame, [-999, "ND", "-999.9"])
    np.testing.assert_array_equal(found.iloc[:, :3], [[1, NAN, 1], [NAN, NAN, NAN], [3, 2.5, 2]])
    assert found["site"].isna().tolist() == [False, True, False]
    pd.testing.assert_frame_equal(frame, before)


def test_markers_by_column_leave_the_other_columns():
    frame = pd.DataFrame({"a": [0, 1, 2], "b": [0, 1, 2], 3: [0, 1, 2]})
    found = apply_missing(frame, {"a": 0, 3: [1, 2]})
    np.testing.assert_array_equal(found, [[NAN, 0, 0], [1, 1, NAN], [2, 2, NAN]])


def test_truth_values_and_dates_are_no_codes():
    frame = pd.DataFrame({"set": [True, False], "day": pd.to_datetime([0, 1], unit="D")})
    pd.testing.assert_frame_equal(apply_missing(frame, 0), frame)


@pytest.mark.parametrize(
    ("missing", "message"),
    [({"c": 0}, "names 'c', but the columns are 'a'"), ([[1]], r"holds \[1\]"), (True, "True")],
)
def test_a_wrong_option_is_named(missing, message):
    with pytest.raises(ValueError, match=message):
        apply_missing(pd.DataFrame({"a": [1.0]}), missing)
