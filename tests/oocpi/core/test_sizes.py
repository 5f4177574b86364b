import pytest

from oocpi import InputError
from oocpi.core.sizes import format_budget, format_size, parse_size


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("2G", 2**31),
        ("2GiB", 2**31),
        ("2GB", 2 * 10**9),
        ("1.5m", 3 * 2**19),
        ("1 kb", 1000),
        ("1T", 2**40),
        ("77", 77),
        (77, 77),
    ],
)
def test_units(text, count):
    assert parse_size(text) == count


@pytest.mark.parametrize("text", ["", "lots", "-1G", "0", "2X", "1,5G", -5, float("nan")])
def test_what_is_no_size_is_refused(text):
    with pytest.raises(InputError, match="512M"):
        parse_size(text)


def test_formatting():
    assert [format_size(count) for count in (5, 1536, 2**30)] == ["5 B", "1.5 KiB", "1.0 GiB"]
    assert format_budget(2**20 + 1) == "2M"
