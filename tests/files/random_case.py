"""One random model, for each reader to be given in its own form."""

from numpy.testing import assert_allclose

import symslds as ss
from tests.strategies import make_case

CASE = make_case(0, r=3, z=3, m=1).floats()
COMMON = {"steps": 4, "x0": CASE.x0, "P0": CASE.P0, "Z": CASE.Z, "prior": CASE.prior}


def each(key):
    return [getattr(mode, key) for mode in CASE.modes]


def same_as_the_case(model):
    assert_allclose(
        *(ss.error_moments(m, ss.Average(), 4).cov for m in (model, CASE.system())), rtol=1e-12
    )
