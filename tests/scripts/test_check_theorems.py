"""The script that plants faults must still find the lines in which it plants them."""

import pytest

from check_theorems import FAULTS, ROOT


@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_has_exactly_one_place_and_is_valid_python(name):
    file, right, wrong, _ = FAULTS[name]
    source = (ROOT / "torch_minmax" / file).read_text(encoding="utf-8")
    assert source.count(right) == 1
    compile(source.replace(right, wrong), file, "exec")
