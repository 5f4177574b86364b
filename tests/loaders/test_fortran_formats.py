"""The layouts that a Harwell-Boeing file may declare for its numbers."""

import numpy as np
import pytest

import oocpi
from tests.support import loaded

MATRIX = [[-1.5, -2.5, -3.5], [-2.5, -4.5, -5.5], [-3.5, -5.5, -6.5]]


def write(path, form, *lines):
    head = ["A title", "4 1 1 2", "RSA 3 3 6 0", f"(4(I1))  (6(1X,I2.2))  {form}", "1467", " 01 02 03 02 03 03"]
    path.write_text("\n".join([*head, *lines]) + "\n")
    return path


@pytest.mark.parametrize(
    ("form", "first", "second"),
    [
        ("(4(1PE8.1))", "-1.5E+00-2.5E+00-3.5E+00-4.5E+00", "-5.5E+00-6.5E+00"),
        ("(4(1X,E8.1))", " -1.5E+00 -2.5E+00 -3.5E+00 -4.5E+00", " -5.5E+00 -6.5E+00"),
        ("(1p, 2(2x, 2d8.1))", "  -1.5D+00-2.5D+00  -3.5D+00-4.5D+00", "  -5.5D+00-6.5D+00"),
        ("(SP,4ES7.1E1)", "-1.5E+0-2.5E+0-3.5E+0-4.5E+0", "-5.5E+0-6.5E+0"),
        # Later lines begin at the group, without the three blanks.
        ("(3X,4(F4.1))", "   -1.5-2.5-3.5-4.5", "-5.5-6.5"),
        # With no exponent the scale factor divides, and with no point the last digits are decimals.
        ("(4(1PF4.1))", "-15.-25.-350-450", "-55.-65."),
    ],
)
def test_groups_blanks_and_scale_factors(tmp_path, form, first, second):
    np.testing.assert_array_equal(loaded(write(tmp_path / "a", form, first, second), tmp_path)[0], MATRIX)


@pytest.mark.parametrize(
    "form", ["(4A8)", "(4E8.1", "(0E8.1)", "(2F4.1,2F4.2)", "(9999(9999(9999E8.1)))", "(T5,4F4.1)"]
)
def test_a_format_that_is_not_understood_is_refused(tmp_path, form):
    with pytest.raises(oocpi.InputError, match="line 4: expected 3 Fortran formats"):
        loaded(write(tmp_path / "a", form, "-1.5-2.5-3.5-4.5", "-5.5-6.5"), tmp_path)
