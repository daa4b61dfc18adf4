"""The compiled passes, against NumPy and SciPy."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.sparse import coo_array, csgraph

from dolfinx_slod import SLODError
from dolfinx_slod.linalg.loops import (
    BlockDiagonal,
    Summation,
    connected,
    number,
    weighted_sizes,
)


@pytest.mark.parametrize("columns", [(), (0,), (1,), (2,), (64,)])
@pytest.mark.parametrize("of_x", [1, 1 + 2j])
@pytest.mark.parametrize("of_blocks", [1, 2 - 1j])
def test_block_diagonal(of_blocks, of_x, columns):
    rng = np.random.default_rng(0)
    shapes = [(5, 3), (4, 0), (0, 2), (1, 1), (70, 27), (9, 130)]
    blocks = [rng.normal(size=shape) * of_blocks**i for i, shape in enumerate(shapes)]
    for transposed, A in enumerate([block_diag(*blocks), block_diag(*blocks).T]):
        x = rng.normal(size=(A.shape[1], *columns)) * of_x
        y = BlockDiagonal(blocks).multiply(x, transposed=transposed)
        np.testing.assert_allclose(y, A @ x, atol=1e-11, strict=True)


@pytest.mark.parametrize("x", [np.zeros(0), np.zeros((0, 5), complex)])
def test_block_diagonal_without_blocks(x):
    np.testing.assert_array_equal(BlockDiagonal([]).multiply(x), x, strict=True)


def test_number():
    keys = np.random.default_rng(0).integers(-300, 300, 1000) << 33
    first, index = number(keys)
    assert np.array_equal(first, np.sort(np.unique(keys, return_index=True)[1]))
    assert np.array_equal(keys[first][index], keys)


@pytest.mark.parametrize("count", [0, 100, 300, 900])
def test_connected(count):
    rows = np.random.default_rng(count).integers(0, 700, (count, 3))
    links = rows[:, :2].ravel(), rows[:, 1:].ravel()
    graph = coo_array((np.ones(2 * count), links), shape=(700, 700))
    np.testing.assert_equal(connected(rows, 700), csgraph.connected_components(graph, False))


def test_too_many_keys_are_refused():
    with pytest.raises(SLODError, match="32-bit"):
        number(np.broadcast_to(0, 2**31))


@pytest.mark.parametrize("of_x", [1, 1 + 2j])
@pytest.mark.parametrize("of_blocks", [1, 2 - 1j])
def test_block_diagonal_keeps_columns_in_one_piece(of_blocks, of_x):
    rng = np.random.default_rng(0)
    shapes = [(5, 3), (4, 0), (0, 2), (6, 1), (70, 27)]
    blocks = [rng.normal(size=shape) * of_blocks**i for i, shape in enumerate(shapes)]
    for transposed, A in enumerate([block_diag(*blocks), block_diag(*blocks).T]):
        x = rng.normal(size=(3, A.shape[1])).T * of_x
        y = BlockDiagonal(blocks).multiply(x, transposed=transposed)
        np.testing.assert_allclose(y, A @ x, atol=1e-11, strict=True)


@pytest.mark.parametrize("factor", [1, 1 + 2j])
def test_summation(factor):
    rng = np.random.default_rng(0)
    places = rng.integers(0, 20, 100)
    values = rng.normal(size=100)
    sums = Summation(places, 25)(factor * values)
    np.testing.assert_allclose(sums, factor * np.bincount(places, values, 25))
    with pytest.raises(ValueError, match="not among"):
        Summation(places, places.max())


@pytest.mark.parametrize("factor", [1, 1 + 2j])
def test_weighted_sizes(factor):
    rng = np.random.default_rng(0)
    x = factor * rng.normal(size=100)
    w = rng.random(100)
    squares, peaks = weighted_sizes(x, w, np.array([0, 1, 37, 100]))
    np.testing.assert_allclose(squares, np.add.reduceat(w * abs(x) ** 2, [0, 1, 37]))
    np.testing.assert_allclose(peaks, np.maximum.reduceat(w * abs(x), [0, 1, 37]))


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("columns", [(), (1,), (5,)])
@pytest.mark.parametrize("of_x", [1, 1 + 2j])
def test_blocks_in_single_precision_lose_nothing_more(of_x, columns, order):
    rng = np.random.default_rng(0)
    shapes = [(5, 3), (70, 27), (4, 0), (0, 2), (37, 1), (9, 130), (6, 11)]
    blocks = [rng.normal(size=shape).astype(np.float32) for shape in shapes]
    blocks.append(rng.normal(size=(13, 17)))
    for transposed, A in enumerate([block_diag(*blocks), block_diag(*blocks).T]):
        x = np.asarray(rng.normal(size=(A.shape[1], *columns)) * of_x, order=order)
        y = BlockDiagonal(blocks).multiply(x, transposed=transposed)
        np.testing.assert_allclose(y, A @ x, atol=1e-12, strict=True)
