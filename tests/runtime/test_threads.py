import pytest

from tkma_cli.runtime.threads import Workers


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_results_keep_their_order_also_when_nested(threads):
    with Workers(threads) as workers:
        sums = workers.map(lambda n: sum(workers.map(abs, range(n))), range(40))
        assert sums == list(workers.each(lambda n: n * (n - 1) // 2, range(40)))


@pytest.mark.parametrize("threads", [1, 3])
def test_a_failure_reaches_the_caller(threads):
    with Workers(threads) as workers, pytest.raises(ZeroDivisionError):
        workers.map(lambda n: 1 / (n - 17), range(40))
