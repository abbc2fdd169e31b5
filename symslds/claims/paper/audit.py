"""The paper's equations as claims, with left sides from the derivation."""

import tomllib
from importlib.resources import files
from typing import Any

from sympy import Identity, ZeroMatrix

from symslds.algebra.vectors import random_vector, symmetric
from symslds.claims.claim import Claim, Unreadable
from symslds.claims.file import build_claims
from symslds.derivation import equations as d

CORRECTED = "_corrected"
SCOPE = (
    "Sizes are symbolic throughout, and so are the numbers of modes and of trajectories. "
    "The mode and its detection are taken to be independent of the noises, as in the paper."
)


def derived() -> dict[str, Any]:
    """The general derivation in the paper's setting: no offsets, and only A and Q mismatched."""
    z, m = d.z, d.m
    setting = {d.T: Identity(z), d.Hd: d.H, d.Rd: d.R, d.k: z, d.e: random_vector("e", z)}
    setting |= {
        d.b: ZeroMatrix(z, 1),
        d.bd: ZeroMatrix(z, 1),
        d.d: ZeroMatrix(m, 1),
        d.dd: ZeroMatrix(m, 1),
    }
    setting |= {d.P: symmetric("P", z), d.Qd: symmetric("Qd", z)}
    x_n = d.next_state(d.x)
    gain = (
        d.RICCATI[d.K].xreplace({d.S: d.RICCATI[d.S]}).xreplace({d.P_ahead: d.RICCATI[d.P_ahead]})
    )
    general = {
        "x_n": x_n,
        "xhat_n": d.update(d.predict(d.T * d.x - d.e), d.measurement(x_n)),
        "e_n": d.error_step(),
        "J_n": d.recursion().coefficients[d.J],
        "K_n": gain,
    }
    return {name: expression.xreplace(setting) for name, expression in general.items()}


def paper_claims() -> dict[str, Claim | Unreadable]:
    """In the paper's order; each name that ends in CORRECTED follows the claim that it corrects."""
    text = files("symslds.claims.paper").joinpath("equations.toml").read_text(encoding="utf-8")
    return build_claims(tomllib.loads(text), derived())
