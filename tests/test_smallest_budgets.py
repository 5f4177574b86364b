"""Peaks of whole commands in the budgets that their refusals name."""

import re
import sys

import pytest

from tests.test_tools import tool

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="measures as Linux does")]


@pytest.mark.parametrize("case", ["listed_numbers", "listed_variants", "large_model", "many_components"])
def test_a_command_keeps_to_its_smallest_budget(case, tmp_path):
    printed = tool("smallest_budgets.py", case, "--quick", "--scratch", tmp_path)
    assert max(map(int, re.findall(r"\| (\d+)M \|", printed))) < 350
