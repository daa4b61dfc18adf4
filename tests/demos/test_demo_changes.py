"""The demos whose coefficients change, against DOLFINx and closed forms."""

import demo_defects
import demo_topology
import numpy as np
import pytest


def test_defects_lower_the_conductivity_as_on_the_fine_mesh(tmp_path):
    small = ["--cells", "96", "--fibres", "6", "--output", str(tmp_path)]
    faulty = demo_defects.main([*small, "--samples", "4"])
    spread = np.std(faulty["fine_values"])
    assert faulty["values"] == pytest.approx(faulty["fine_values"], abs=spread / 10)
    assert (tmp_path / "defects.png").stat().st_size > 10_000

    # Rayleigh's formula for a square lattice of sound fibres, to first order.
    sound = demo_defects.main([*small, "--samples", "1", "--defects", "0"])["values"][0]
    share = np.pi * demo_defects.RADIUS**2 * (demo_defects.FIBRE - 1) / (demo_defects.FIBRE + 1)
    assert sound == pytest.approx((1 + share) / (1 - share), rel=0.1)
    assert max(faulty["values"]) < sound


def test_the_design_stiffens_as_with_dolfinx(tmp_path):
    arguments = ["--cells", "12", "--steps", "12", "--output", str(tmp_path)]
    compliances = demo_topology.main(arguments)["compliances"]
    assert compliances["SLOD"] == pytest.approx(compliances["DOLFINx"], rel=1e-3)
    assert compliances["SLOD"][-1] < compliances["SLOD"][0] / 2
    assert (tmp_path / "topology.png").stat().st_size > 10_000
