"""Loading the kernels: from several threads, and for another build of SciPy."""

import ctypes
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from dolfinx_slod.linalg import compiler, kernels, lapack
from dolfinx_slod.linalg.blocks import BlockMatrix
from dolfinx_slod.linalg.elimination import ELIMINATED, KEPT, Elimination

#: The arguments of LAPACK's routines: integers in and out, pivots, and others.
ARGUMENTS = {
    "ilaver": "ooo",
    "dgemm": "..iii..i.i..i",
    "dsyrk": "..ii..i..i",
    "dpotrf": ".i.io",
    "dgetrf": "ii.ipo",
}


def test_threads_load_each_library_once(monkeypatch):
    loaded = []
    load = compiler.load
    together = threading.Barrier(4)

    def counting_load(options):
        loaded.append(options)
        return load(options)

    def first_call(_):
        together.wait()
        return kernels.kernel()

    monkeypatch.setattr(kernels, "_libraries", {})
    monkeypatch.setattr(compiler, "load", counting_load)
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(first_call, range(4)))) == 1
    assert len(loaded) == 1
    assert "-DCOMPLEX" not in loaded[0]


def widened(address, kinds):
    """A routine with 64-bit integers, made from one with 32-bit integers."""
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(kinds))

    def routine(*arguments):
        wide = {}
        for place, kind in enumerate(kinds):
            if kind != ".":
                count = wide[0][0] if kind == "p" else 1
                wide[place] = np.asarray((ctypes.c_int64 * count).from_address(arguments[place]))
        narrow = {place: array.astype(np.int32) for place, array in wide.items()}
        addresses = {place: array.ctypes.data for place, array in narrow.items()}
        prototype(address)(*(addresses.get(*item) for item in enumerate(arguments)))
        for place, array in narrow.items():
            if kinds[place] != "i":
                wide[place][:] = array

    return prototype(routine)


@pytest.mark.parametrize("definite", [True, False])
def test_lapack_with_64_bit_integers(monkeypatch, definite):
    if lapack.integer_bits() == 32:
        wide = {name: widened(lapack._address_of(name), ARGUMENTS[name]) for name in ARGUMENTS}
        addresses = {name: ctypes.cast(wide[name], ctypes.c_void_p).value for name in wide}
        monkeypatch.setattr(lapack, "_address_of", addresses.get)
        monkeypatch.setattr(kernels, "_libraries", {})
        for cached in ("integer_bits", "_function"):
            monkeypatch.setattr(lapack, cached, getattr(lapack, cached).__wrapped__)
    assert lapack.integer_bits() == 64

    A = np.random.default_rng(0).normal(size=(300, 300))
    A = A @ A.T if definite else A
    roles = np.repeat([ELIMINATED, KEPT], [200, 100])
    matrix = BlockMatrix.of_elements(A[None], np.arange(300)[None])
    schur = Elimination(matrix, np.zeros((1, 3)), roles, definite).schur
    expected = A[200:, 200:] - A[200:, :200] @ np.linalg.solve(A[:200, :200], A[:200, 200:])
    np.testing.assert_allclose(schur, expected, atol=1e-8)
