"""Some tests of the equations, on two ranks."""

import pytest
from test_parallel import launch

CHOSEN = "(convection or magnetic) and (defaults or rough or update or one_coarse or diffusion)"


@pytest.mark.parametrize(
    "marker",
    ["not complex_build", pytest.param("complex_build", marks=pytest.mark.complex_build)],
    ids=["real", "complex"],
)
def test_on_two_ranks(marker):
    command = ["-m", "pytest", "-q", "-p", "no:cacheprovider", "-m", marker]
    files = ["operators/test_equations.py", "operators/test_mistakes.py"]
    assert launch(2, *command, "-k", CHOSEN, *files).count(" passed") == 2
