"""Each public name documents its arguments and its result, and has an example that runs."""

import doctest
import inspect
import re
from dataclasses import fields, is_dataclass

import pytest
import torch

import torchlie
from torchlie import symmetry
from torchlie.detection import Candidate, Fits

PUBLIC = [
    *(
        getattr(module, name)
        for module in (torchlie, torchlie.nn, torchlie.analysis, torchlie.lightning, symmetry)
        for name in module.__all__
    ),
    Fits,
    Candidate,
]


def described(documented, section):
    """The names that open the entries of a section, where one entry may have several."""
    body = re.search(rf"^{section}:\n((?: .*\n?)+)", inspect.getdoc(documented), re.MULTILINE)
    entries = re.findall(r"^    ([\w, *]+):", body[1] if body else "", re.MULTILINE)
    return {name.strip(" *") for entry in entries for name in entry.split(",")}


@pytest.fixture(params=PUBLIC, ids=lambda public: public.__name__)
def public(request):
    return request.param


def test_the_example_runs(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for test in doctest.DocTestFinder().find(public, globs={}):
        runner.run(test)
    assert "Example:" in public.__doc__ and runner.tries > 0
    assert runner.failures == 0


def test_arguments_and_results_are_described(public):
    if is_dataclass(public) or hasattr(public, "_fields"):
        names = getattr(public, "_fields", None) or [field.name for field in fields(public)]
        known = described(public, "Attributes") | described(public, "Args")
        assert {name for name in names if name[0] != "_"} <= known
    elif public is not Fits:
        assert set(inspect.signature(public).parameters) <= described(public, "Args")
    if inspect.isfunction(public):
        assert re.search(r"^(Returns|Yields):$", inspect.getdoc(public), re.MULTILINE)
