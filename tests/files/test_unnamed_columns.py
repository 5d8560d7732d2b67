import numpy as np
import pytest

import jaxfilter as jf


def read(tmp_path, units):
    (tmp_path / "log.csv").write_text(f"time,probe,\n{units}\n0,1.5,7\n1,2.5,8\n")
    return jf.read_data(tmp_path / "log.csv", observations=["probe"]).experiments[0].ys[:, 0]


@pytest.mark.parametrize("word", ["value", "PV"])
def test_a_column_without_a_name_does_not_displace_one_that_has_it(tmp_path, word):
    with pytest.warns(jf.FileWarning, match="The first was read"):
        np.testing.assert_array_equal(read(tmp_path, f"s,C,{word}"), [1.5, 2.5])


def test_it_does_where_the_named_one_is_plainly_no_reading(tmp_path):
    np.testing.assert_array_equal(read(tmp_path, "s,SP,value"), [7, 8])
