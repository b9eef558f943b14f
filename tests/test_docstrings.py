"""Every public name has a full docstring and a place in the reference."""

import inspect
import re

import pytest

import torch_minmax as tm
from docs import ROOT

PUBLIC = {
    name: value
    for module in (tm, tm.prox, tm.metrics, tm.stepsizes)
    for name in module.__all__
    if callable(value := getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_explains_each_argument_and_has_an_example(name):
    text = inspect.cleandoc(PUBLIC[name].__doc__)
    arguments = "".join(re.findall(r"^(?:Args|Attributes):\n(.*?)\n\n", text, re.M | re.S))
    listed = re.findall(r"^    \*?(\w+): \S", arguments, re.M)
    assert listed == list(inspect.signature(PUBLIC[name]).parameters)
    assert re.search(rf"^Examples:\n    >>> .*\b({name}|solve\w*|ogaprox)\(", text, re.M | re.S)


def test_the_reference_lists_every_public_name_once():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs/reference").glob("*.md"))
    assert sorted(re.findall(r"^::: torch_minmax\.(\w+)", pages, re.M)) == sorted(tm.__all__)
