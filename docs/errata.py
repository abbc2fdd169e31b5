"""Print errata.md from the audit and from experiments. An `assert` guards each conclusion."""

import textwrap

import numpy as np

import symslds as ss
from symslds.algebra.evaluate import Evaluator
from symslds.algebra.measure import measure
from symslds.claims.explanation import explanation
from symslds.claims.paper.audit import paper_claims

MEANING = {
    "eq13": """Both cross terms lack the filter's `Ad`, and the second needs the transposed
        cross-covariance. `B_n` is read here as `I - K H`; in (6) the same letter is the innovation
        covariance, whose shape would not fit.""",
    "eq20_noise": """The noises of step n - 1 stand where those of step n are meant. They have the
        same distribution, so this is a slip of the index only.""",
    "eq20": """The indicator of the mode is taken out of the sum as a constant, entered here as 1/r.
        Only its mean is constant: in any one run it is 1 for one mode and 0 for the other.""",
    "eq20_uncorrelated": """The text under (20) takes the modes' terms to be uncorrelated. They
        exclude each other, so their raw second moments add and their covariances do not.""",
    "eq20_sufficiency": """The means and covariances of x and of e are enough only together with
        their cross-covariance. With it the paper's conclusion stands. It even holds for any
        chain, if the moments are carried for each mode, which is how symslds computes.""",
    "section7_gain": """Section VII speaks of the gain of the mode that occurs, and (17) of the mode
        that is detected. A filter knows only the second, and symslds follows (17).""",
}


def prose(text):
    return textwrap.fill(" ".join(text.split()), 100, break_on_hyphens=False)


def table(header, rows):
    return "\n".join(
        "| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows]
    )


def papers_system(stay=0.5, fast=0.46):
    modes = {"slow": {"A": 0.9}, "fast": {"A": fast}}
    chain = {"transition": [[stay, 1 - stay], [1 - stay, stay]], "prior": [0.5, 0.5]}
    return ss.SLDS(modes=modes, Q=0.01, H=1, R=0.01, x0=np.ones(4), P0=1, **chain)


def audit():
    result = ss.verify()
    yield "## The audit"
    yield prose(f"""Each equation is entered as printed and checked against the derivation;
        `symslds verify` repeats this. `Ad` is the paper's A^d, and bare `x` and `e` are at step
        n - 1. The other names are defined in `symslds/claims/paper/equations.toml`.
        {result.scope}""")
    yield table(
        ["name", "verdict", "claim"],
        [(f"`{n}`", c.verdict, f"`{c.statement}`") for n, c in result.claims.items()],
    )
    for name, claim in result.claims.items():
        if claim.verdict == "refuted":
            yield f"### `{name}`"
            yield prose(MEANING[name])
            yield "```text\n" + "\n".join(line[2:] for line in explanation(claim)) + "\n```"


class Floats:
    """The arithmetic in which the printed (13) is evaluated."""

    number, identity = staticmethod(float), staticmethod(np.eye)


def cost_of_13():
    I, a, own, q = np.eye(4), 0.9, 0.46, 0.01
    model = ss.SLDS(A=a, Q=q, H=1, R=q, x0=np.ones(4), P0=1)
    true, measured = (f(model, ss.Kalman(A=own), 50) for f in (ss.error_moments, ss.simulate))
    printed = paper_claims()["eq13"].links[0].right
    symbols = measure(printed)
    xx, ex, ee, traces = I, I, I, [4.0]
    for claimed in true.claimed_cov[1:]:
        K = claimed / q  # the optimal gain is P H' / R
        values = {"A": a * I, "Ad": own * I, "H": I, "K": K, "Q": q * I, "R": q * I}
        values |= {"Cov(x)": xx, "Cov(e, x)": ex, "Cov(e)": ee}
        evaluate = Evaluator(
            Floats, {s: values[s.name] for s in symbols.symbols}, dict.fromkeys(symbols.sizes, 4)
        )
        ee, ex = evaluate(printed), (I - K) @ (a * (a - own) * xx + a * own * ex + q * I)
        xx = a * a * xx + q * I
        traces.append(ee.trace())
    yield "## What (13) costs"
    yield prose("""The trace of Cov(e_n) when the truth is the paper's first mode (0.9) and the
        filter uses its second (0.46). The simulation has 20,000 runs; its standard error is about
        0.5%.""")
    rows = [
        (
            n,
            f"{traces[n]:.5f}",
            f"{true.cov[n].trace():.5f}",
            f"{measured.cov[n].trace():.5f}",
            f"{traces[n] / true.cov[n].trace() - 1:+.1%}",
        )
        for n in (1, 2, 5, 10, 50)
    ]
    yield table(["step", "(13) as printed", "corrected", "simulated", "error of (13)"], rows)


def equal_transitions():
    rates, gains = {}, {}
    for stay in (0.05, 0.3, 0.5, 0.7, 0.9, 0.98):
        result = ss.compare(
            papers_system(stay), [ss.Kalman(0), ss.Kalman(1), ss.Average(), ss.IMM()], 50
        )
        *singles, imm = result.filters.values()
        rates[stay] = imm.confusion[1:].diagonal(0, 1, 2).mean()
        gains[stay] = 1 - imm.mean_mse / min(single.mean_mse for single in singles)
    assert rates[0.5] < min(rates.values()) + 0.01
    assert gains[0.05] < 0.05 < gains[0.5] < gains[0.9]
    yield "### Equal transitions are the hardest case, and a safe stand-in (section VI)"
    yield prose("""The paper's modes, with the probability of staying in a mode varied. An IMM is
        simulated 20,000 times over 50 steps; standard errors are about 0.1 percentage points.""")
    rows = [(stay, f"{rates[stay]:.1%}", f"{gains[stay]:.1%}") for stay in rates]
    yield table(
        [
            "probability of staying",
            "the IMM picks the true mode",
            "its gain over the best single filter",
        ],
        rows,
    )
    yield prose("""The first half is about right here: detection is near its worst at 0.5. The
        second is not. The gain of switching at 0.5 is neither the least nor the greatest, and with
        a threshold of 5% it gives the wrong answer for a chain that alternates.""")


def kl_divergence():
    rows = {}
    for drift, stay in ((0.01, 0.999), (0.1, 0.5), (0.1, 0.999)):
        Z = [[stay, 1 - stay], [1 - stay, stay]]
        model = ss.SLDS(A=1, b=[drift, -drift], Q=1, H=1, R=1e4, x0=0, P0=1, transition=Z)
        result = ss.compare(model, [ss.Average(), ss.BestLinear()], 1000, basis="last")
        excess = result["average"].mse[-1] / result["best-linear"].mse[-1] - 1
        rows[f"{2 * drift**2:g}", stay] = (
            excess,
            result.recommendation.candidates["average"].above_floor,
        )
    assert rows["0.02", 0.5][1] < 0.01 < 0.3 < rows["0.02", 0.999][0]
    assert rows["0.0002", 0.999][1] < 0.01
    yield "### The average filter is good when the modes are close in KL divergence (section VII)"
    yield prose("""A random walk with Q = 1 and R = 10,000 whose drift is b or -b, so that one
        step's KL divergence is 2 b^2. The figures are exact, at step 1,000. The best possible
        filter lies between the two columns.""")
    header = [
        "KL, nats a step",
        "probability of staying",
        "average filter above best-linear",
        "above the floor, at most",
    ]
    yield table(
        header, [(*key, *(f"{value:.1%}" for value in values)) for key, values in rows.items()]
    )
    yield prose("""It holds as the divergence goes to 0 with all else fixed. But a small divergence
        in one step is not enough: it adds up over the time for which a mode lasts and the filter
        remembers.""")


def detector():
    result = ss.compare(ss.load("sticky"), steps=5)
    imm, formula, single = (result[name].mse[5] for name in ("imm", "formula", "slow"))
    assert imm < 0.8 * single < single < formula
    yield "### A detection rate is enough to predict a switching filter (sections I and VI)"
    yield prose(f"""The formula's detector errs independently of the noise. A real one errs when the
        modes look alike, which is when an error is cheap. On the `sticky` example at step 5 an IMM
        has an MSE of {imm:.4f} (20,000 runs), against {single:.4f} for the better single filter.
        Fed that IMM's own rates, the formula gives {formula:.4f}: {formula / imm - 1:.0%} too much,
        and enough to reverse the decision.""")


def pruning():
    model = ss.SLDS(
        A=[0.5, 3], Q=1, H=1, R=1, x0=0, P0=1, transition=[[0.99, 0.01], [0.7, 0.3]], prior=[1, 0]
    )
    result = ss.error_moments(model, ss.Kalman(0), 8, mass=0.99)
    share = result.mse[-1] / (result.mse[-1] + result.remainder[-1])
    assert share < 0.5
    yield "### The likeliest trajectories give nearly the whole MSE (section VI, 2(ii))"
    yield prose(f"""The paper rightly lets the gap depend on the system, and it can be large. With
        A = 0.5, a rare mode with A = 3 (entered with probability 0.01, left with 0.7),
        unit noises and the first mode's filter, paths that hold {result.kept_mass[-1]:.1%} of the
        probability give {share:.0%} of the exact MSE at step 8. So symslds shows a pruned sum as a
        lower bound.""")


def page():
    parts = [
        "# Notes on the paper",
        prose("""symslds grew from "Quantification of mismatch error in randomly switching linear
            state-space models" by P. Karimi, Z. Zhao, M. Butala and F. Kamalabadi (arXiv
            2012.04542), and owes it the question and the approach. Nearly all of its equations are
            proved below. One needs correcting, and the argument around (20) needs repairs that
            leave its conclusion standing. `docs/errata.py` prints this page; do not edit it."""),
        *audit(),
        *cost_of_13(),
        "## Statements that the paper does not prove",
        "These are experiments on particular systems. They can refute a claim, but not prove it.",
        *equal_transitions(),
        *kl_divergence(),
        *detector(),
        *pruning(),
    ]
    return "\n\n".join(parts) + "\n"
