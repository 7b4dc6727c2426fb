from functools import partial

import pytest

from multiply import solvers


@pytest.fixture(params=["screened", "diagonalise"])
def density_matrix(request):
    """By each route in turn."""
    return partial(solvers.density_matrix, method=request.param)
