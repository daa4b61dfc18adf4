"""The demos of transport and scattering, against the direct solution and what theory says."""

import demo_scattering
import demo_transport
import numpy as np
import pytest
from scipy.special import hankel1


def test_the_plume_reaches_the_outflow_within_the_bounds_of_the_inflow(tmp_path):
    numbers = demo_transport.main(["--cells", "48", "--peclet", "100", "--output", str(tmp_path)])
    assert max(numbers["errors"]) < 1e-4
    assert -0.02 < numbers["plume"].min() < numbers["plume"].max() < 1.02
    assert numbers["plume"][:, -1].max() > 0.2
    assert (tmp_path / "transport.png").exists()


@pytest.mark.complex_build
def test_a_uniform_medium_has_the_wave_of_free_space(tmp_path):
    flags = ["--cells", "64", "--kappa", "12", "--contrast", "1", "--output", str(tmp_path)]
    numbers = demo_scattering.main(flags)
    assert max(numbers["errors"]) < 1e-4
    radii = np.arange(4, 24) / 64
    assert numbers["waves"][1][32, 36:56] == pytest.approx(0.25j * hankel1(0, 12 * radii), rel=0.03)
    assert (tmp_path / "scattering.png").exists()
