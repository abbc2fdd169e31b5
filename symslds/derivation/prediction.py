"""`ahead`: the lines of a Kalman filter that predicts, printed from the derivation's own."""

from typing import Any

from sympy import MatrixSymbol

from symslds.derivation import equations as d

_NAMES = {d.Ad: "A", d.bd: "b", d.Qd: "Q", d.Hd: "H", d.dd: "d", d.Rd: "R", d.Ud: "M"}


def prediction_lines(
    ahead: int, fixed_gain: bool, correlated: bool
) -> tuple[dict[str, str], str, str, str]:
    """The `start`, `step`, `estimate` and `claimed` of a filter of the kind `equations`.

    xh_j estimates x_n from the measurements up to n - j, and P_j is its covariance.
    """

    def text(expression: Any, names: dict[Any, str]) -> str:
        symbols = {s: MatrixSymbol(name, *s.shape) for s, name in (_NAMES | names).items()}
        return str(expression.xreplace(symbols))

    riccati = d.riccati(correlated)
    estimate, y = MatrixSymbol("xh", d.k, 1), MatrixSymbol("y", d.m, 1)
    means = ["xh", *(f"xh_ahead{j}" for j in range(1, ahead + 1))]
    covariances = ["P", *(f"P_ahead{j}" for j in range(1, ahead + 1))]
    lines = []
    for j in range(ahead, 0, -1):
        before = {estimate: means[j - 1], d.P: covariances[j - 1]}
        lines.append(f"{means[j]} = {text(d.predict(estimate), before)}")
        lines.append(f"{covariances[j]} = {text(riccati[d.P_ahead], before)}")
    predicted = {estimate: means[1], d.P_ahead: covariances[1]}
    gain = [f"{s} = {text(riccati[s], predicted)}" for s in (d.S, d.K)]
    lines += ["K = gain"] if fixed_gain else gain
    lines.append(f"xh = {text(d.update(estimate, y), predicted)}")
    lines.append(f"B = {text(riccati[d.B], {})}")
    lines.append(f"P = {text(riccati[d.P_next], predicted)}")
    start = dict.fromkeys(means, "x0") | dict.fromkeys(covariances, "P0")
    return start, "\n".join(lines), means[-1], covariances[-1]
