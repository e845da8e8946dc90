import doctest
import inspect

import pytest

import tkma_cli


@pytest.mark.parametrize("name", tkma_cli.__all__)
def test_the_examples_in_public_docstrings(name):
    module = inspect.getmodule(getattr(tkma_cli, name))
    failed, attempted = doctest.testmod(module, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert attempted and not failed


@pytest.mark.parametrize("name", tkma_cli.__all__)
def test_every_parameter_is_documented(name):
    public = getattr(tkma_cli, name)
    lines = inspect.getdoc(public).splitlines()
    documented = {
        word for line in lines if " : " in line for word in line.split(" : ")[0].split(", ")
    }
    assert set(inspect.signature(public).parameters) <= documented
