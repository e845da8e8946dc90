import pytest

from tkma_cli.completion.nuclear import sizing, thresholding


@pytest.fixture
def as_if_large(monkeypatch):
    """Sends small matrices down the compiled and factored paths."""
    monkeypatch.setattr(sizing, "_DENSE_CELLS", 0)
    monkeypatch.setattr(thresholding, "_DENSE_CELLS", 0)
    monkeypatch.setattr(thresholding, "_NARROW", 0)


@pytest.fixture(params=["small", "large"])
def either_size(request):
    if request.param == "large":
        request.getfixturevalue("as_if_large")
