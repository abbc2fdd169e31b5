"""Random true identities hold, and are refuted once a slip is planted."""

# ruff: noqa: E501

import re

import numpy as np
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from symslds.claims.file import build_claims
from symslds.claims.verdict import judge

# Written so that NumPy can evaluate them too, as an independent judge of what a slip changes.
IDENTITIES = [
    ("inv({X} + {Y} @ {Z})", "inv({X}) - inv({X}) @ {Y} @ inv(I + {Z} @ inv({X}) @ {Y}) @ {Z} @ inv({X})"),
    ("inv(I + {X} @ {Y}) @ {X}", "{X} @ inv(I + {Y} @ {X})"),
    ("({X} @ {Y} - {Z}).T", "{Y}.T @ {X}.T - {Z}.T"),
    ("trace({X} @ {Y} @ {Z})", "trace({Z} @ {X} @ {Y})"),
    ("det({X} + {Y} @ {Z})", "det({X}) * det(I + {Z} @ inv({X}) @ {Y})"),
    ("vec({X} @ {Y} @ {Z})", "kron({Z}.T, {X}) @ vec({Y})"),
    ("({X} - {Y}) @ P @ ({X} - {Y}).T", "{X} @ P @ {X}.T - {X} @ P @ {Y}.T - {Y} @ P @ ({X} - {Y}).T"),
]  # fmt: skip
PARTS = ["A", "B", "P", "A.T", "inv(B)", "(A @ B)", "(P + B)", "(I - A)", "(A @ P @ A.T + P)"]
SLIPS = [(r"\.T", ""), (r"\+", "-"), ("-", "+"), ("inv", ""), (r"\bA\b", "B"), (r"\bB\b", "B.T")]
SLIPS += [(r"\bP\b", "(2*P)"), (r"\b([ABP]) @ ([ABP])\b", r"\2 @ \1")]
MATRICES = {"A": ["z", "z"], "B": ["z", "z"], "P": ["z", "z", "positive"]}


def differ(left, right):
    A, B, L = np.random.default_rng(0).normal(size=(3, 4, 4))
    names = {"A": A, "B": B, "P": L @ L.T, "I": np.eye(4), "vec": lambda X: X.T.reshape(-1, 1)}
    names |= {"inv": np.linalg.inv, "det": np.linalg.det, "trace": np.trace, "kron": np.kron}
    with np.errstate(all="ignore"):
        try:
            first, second = eval(left, names), eval(right, names)
        except np.linalg.LinAlgError:
            assume(False)
    assume(max(np.abs(first).max(), np.abs(second).max()) < 1e6)  # else an inverse is singular
    return np.abs(first - second).max() > 1e-6 * (1 + np.abs(first).max())


def verdict(left, right):
    return judge(build_claims({"matrices": MATRICES, "claims": {"c": f"{left} = {right}"}})["c"])


@settings(max_examples=max(40, settings().max_examples))
@given(st.sampled_from(IDENTITIES), st.permutations(PARTS), st.data())
def test_a_true_identity_holds_and_one_slip_refutes_it(identity, parts, data):
    left, right = (side.format(X=parts[0], Y=parts[1], Z=parts[2]) for side in identity)
    assert not differ(left, right)
    assert verdict(left, right).verdict in ("proved", "tested")
    places = [(match, new) for old, new in SLIPS for match in re.finditer(old, right)]
    match, new = data.draw(st.sampled_from(places))
    slipped = right[: match.start()] + match.expand(new) + right[match.end() :]
    assume(differ(left, slipped))
    assert verdict(left, slipped).verdict == "refuted"
