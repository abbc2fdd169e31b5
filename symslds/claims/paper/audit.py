"""The paper's equations as claims, with left sides from the derivation."""

import tomllib
from importlib.resources import files
from typing import Any

from sympy import Identity, ZeroMatrix

from symslds.algebra.vectors import random_vector, symmetric
from symslds.claims.file import build_claims
from symslds.claims.paper.trajectories import equal_transition_claims, sum_claims
from symslds.claims.verdict import Claim
from symslds.derivation import equations as d

CORRECTED = "_corrected"
SCOPE = (
    "Sizes are symbolic throughout. The sums over trajectories, (15), (16) and (18) to (20), are "
    "checked for two modes and two steps, with symbolic probabilities."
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


def paper_claims() -> dict[str, Claim]:
    """In the paper's order; each name that ends in CORRECTED follows the claim that it corrects."""
    text = files("symslds.claims.paper").joinpath("equations.toml").read_text(encoding="utf-8")
    claims = build_claims(tomllib.loads(text), derived()) | sum_claims() | equal_transition_claims()
    names = list(claims)
    late = [name for name in names[names.index("eq14") :] if name.startswith("eq")]
    order = names[: names.index("eq14")] + sorted(late, key=lambda name: name[:4])
    order.insert(order.index("eq17"), "cov_from_sums")
    return {name: claims[name] for name in order} | claims
