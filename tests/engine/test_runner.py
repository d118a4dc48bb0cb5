"""The runner does the same wherever its tasks run."""

import operator
import warnings
import weakref

import numpy as np
import pytest

from avng_dask import Settings
from avng_dask.engine.runner import Runner
from avng_dask.engine.tasks import run_task
from avng_dask.kernels.buffers import scratch


@pytest.fixture(params=["threads", "own scheduler", "cluster"], scope="module")
def runner(request):
    settings = Settings(workers=2, dashboard_address="")
    on_dask = Runner.for_settings(settings, own_scheduler=request.param == "own scheduler")
    with Runner.on_threads() if request.param == "threads" else on_dask as made:
        yield made


def test_results_come_in_order_and_few_are_begun_ahead(runner):
    numbers = iter(range(100_000))
    results = runner.map("add", operator.add, numbers, runner.share(10))
    assert [next(results) for _ in range(30)] == list(range(10, 40))
    assert next(numbers) < 1000
    results.close()


def test_a_task_takes_the_results_of_others(runner):
    squares = runner.submit_each("square", pow, range(5), 2)
    assert list(runner.results("sum", [runner.submit("sum", sum, squares)])) == [30]
    assert list(runner.results("none", runner.submit_each("none", pow, [], 2))) == []


def test_a_failure_is_raised_as_it_is(runner):
    with pytest.raises(ZeroDivisionError):
        list(runner.map("divide", operator.truediv, [1, 2, 3], 0))


def test_no_data_raises_no_warning(runner):
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        assert np.isnan(next(runner.map("log", np.log, [-1.0])))


def test_a_thread_keeps_its_buffers_only_while_its_tasks_use_them():
    def buffer():
        return weakref.ref(scratch("test", (100,), np.uint8).base)

    first = run_task(buffer)
    assert run_task(buffer)() is first() is not None
    run_task(abs, 1)
    assert first() is None
