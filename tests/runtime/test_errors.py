import pytest

from tkma_cli.runtime.errors import UsageError, keyword_messages
from tkma_cli.runtime.messages import Caution, warn


@keyword_messages
def library(text, *, best: bool = False, outliers: bool | None = None):
    warn(text)
    raise UsageError(text)


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("--max-iter is 0, but must be 1.", "max_iter is 0, but must be 1."),
        ("Pass --best or --no-outliers.", "Pass best=True or outliers=False."),
        ("Pass --tv isotropic with --mu 1.5,2e-05.", 'Pass tv="isotropic" with mu=[1.5,2e-05].'),
        ("Try --sigma 3.", "Try sigma=3."),
        ("The id a--b is unknown.", "The id a--b is unknown."),
    ],
)
def test_a_library_function_names_keywords(flags, keywords):
    with pytest.warns(Caution) as warned, pytest.raises(UsageError) as raised:
        library(flags)
    assert str(raised.value) == str(warned[0].message) == keywords
    with pytest.warns(Caution) as warned:
        warn(flags)
    assert str(warned[0].message) == flags
