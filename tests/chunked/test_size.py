"""The bytes of a graph grow as the data does. A cluster pickles each task by itself, and so do these tests."""

import pickle

import cloudpickle
import dask
import numpy as np
import pytest
import xarray as xr

import xrake

ROWS = 200
"""The length of each chunk along the dim that grows."""


def table(chunks):
    """A table with long labels, in this many chunks along `place`."""
    places = [f"the place with the number {number:06}" for number in range(chunks * ROWS)]
    values = np.random.default_rng(0).uniform(1, 2, (len(places), 3))
    return xr.DataArray(values, {"place": places, "kind": ["all", "p", "q"]})


def batch(data):
    return data.chunk(place=ROWS).rake(aggregate={"kind": "all"}, hard={"kind": "all"})


def batch_with_a_margin(data):
    totals = 2 * data.sum("kind")[::-1]
    return data.chunk(place=ROWS).rake(totals, weights=data, upper=10 * data)


def collapsed(data):
    return data.chunk(place=ROWS).rake([2 * data.sum("kind"), 2 * data.sum("place")])


def chunked_groups(data):
    numbers = np.arange(data.sizes["place"]) // 2
    regions = xr.DataArray(numbers, {"place": data.place}).chunk(place=ROWS)
    totals = xr.DataArray(np.ones(numbers.max() + 1), {"region": np.unique(numbers)})
    return data.chunk(place=ROWS).rake(xrake.Margin(totals, by={"region": regions}))


def iterated(data):
    margins = [2 * data.sum("kind"), 2 * data.sum("place")]
    with dask.config.set({"xrake.gather-limit": 50}):
        return data.chunk(place=ROWS).rake(margins, weights=data)


def bytes_of_the_largest_graph(result):
    """Compute a result, and measure each graph that is run for it, which includes the passes of an iteration."""
    sizes = []

    def measuring(graph, keys, **options):
        tasks = dict(graph.__dask_graph__() if hasattr(graph, "__dask_graph__") else graph)
        sizes.append(sum(len(cloudpickle.dumps(task, pickle.HIGHEST_PROTOCOL)) for task in tasks.values()))
        return dask.get(tasks, keys, **options)

    with dask.config.set(scheduler=measuring):
        result.compute()
    return max(sizes)


@pytest.mark.parametrize("call", [batch, batch_with_a_margin, collapsed, chunked_groups, iterated])
def test_bytes_are_linear(call):
    small = bytes_of_the_largest_graph(call(table(4)))
    large = bytes_of_the_largest_graph(call(table(16)))
    assert large < 4.3 * small


def test_an_error_names_the_label_in_a_late_chunk(scheduler):
    data = table(4)
    data[-3, 1] = -1
    for call in (batch, collapsed):
        with pytest.raises(xrake.InputError, match="number 000797"):
            call(data).compute()
