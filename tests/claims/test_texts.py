"""Texts checked as they stand: sound derivations, slips planted in them, and misleading notation."""

# ruff: noqa: E501

import json
import random
import re
import tomllib
from collections import Counter
from functools import cache
from pathlib import Path

import pytest

import symslds as ss
from symslds.claims.text import checker

TEXTS = Path(__file__).parent / "texts"
NOTE = Path(__file__).parents[2] / "examples" / "update.tex"
SURE = ("proved", "tested")
FOLLOWS = (*SURE, "conditional")


@cache
def rows_of(name):
    return list(ss.verify(TEXTS / name).claims.values())


@pytest.fixture
def last_row(file):
    """The verdict on the last of some displays, which are parted by ;;"""

    def check(rows):
        text = "\n".join(rf"\[ {row} \]" for row in rows.split(";;"))
        return list(ss.verify(file(text, "text.tex")).claims.values())[-1]

    return check


@pytest.mark.parametrize(
    ("name", "given"),
    [
        pytest.param("joseph.tex", 9, marks=pytest.mark.slow),
        ("tracking.tex", 10),
        ("regression.md", 6),
    ],
)
def test_every_step_of_a_sound_derivation_follows(name, given):
    verdicts = Counter(row.verdict for row in rows_of(name))
    assert verdicts.pop("given") == given
    assert set(verdicts) <= set(FOLLOWS)


SLIPS = [
    (r" \+ ", " - "), (r" - ", " + "), (r"\^T|\^\\top|'", ""), (r"\^\{-1\}", ""), (r"\b2 ", ""),
    (r"(?<![\\\w{])[A-HJ-PR-Z](?=[_( ])", "Q"), (r"([A-Z]_k) ([A-Z]_k)(?= )", r"\2 \1"),
    (r"(?<=_)k\b", "{k+1}"), (r"k\+1", "k"), (r"(?<=[A-Z]_k)(?= )", "^T"), (r"\\hat ", ""),
]  # fmt: skip


@pytest.mark.slow
def test_nine_in_ten_planted_slips_are_suspect_and_none_is_proved(file):
    source, verdicts = random.Random(0), []
    while len(verdicts) < 10:
        name = source.choice(["joseph.tex", "tracking.tex", "regression.md"])
        step = source.choice([row for row in rows_of(name) if row.verdict in FOLLOWS])
        pattern, slip = source.choice(SLIPS)
        lines = (TEXTS / name).read_text().splitlines(keepends=True)
        line = lines[step.line - 1]
        if places := list(re.finditer(pattern, line)):
            place = source.choice(places)
            wrong = line[: place.start()] + place.expand(slip) + line[place.end() :]
            rest = "".join([wrong, *lines[step.line :]])
            end = re.search(r"\\end\{(align|equation)\}|\\ee|\$\$\n|```", rest).end()
            text = "".join(lines[: step.line - 1]) + rest[:end]
            rows = ss.verify(file(text, name)).claims.values()
            verdicts.append(next(row.verdict for row in rows if row.line == step.line))
    assert verdicts.count("suspect") >= 9
    assert set(verdicts).isdisjoint(SURE)


GAIN = "S = H P H^T + R ;; K = P H^T S^{-1} ;;"
SUGGESTIONS = {
    GAIN + "S K = P H^T": "write K S in place of S K",
    GAIN + "K H P H^T - K R = P H^T": "write +K R in place of -K R",
    GAIN + "K = P H (H P H^T + R)^{-1}": "write P H' (H P H' + R)^-1 in place of",
    GAIN + "K = P H^T (H P H^T + Q)^{-1}": "write R in place of Q",
    r"(A + B)^2 = A^2 + 2 A B + B A + B^2": "write A B in place of 2 A B",
    r"x_{k+1} = A x_k + w_k ;; x_{k+2} = A^2 x_k + A w_k + w_k": "write w_{k+1} in place of w_k",
    r"y = A x ;; z = y + b ;; z = x A + b": "write A x in place of x A",
    r"E[e e^T] = P ;; E[(A e)(A e)^T] = A^T P A^T": "write A P A' in place of A' P A'",
    r"y = A x + A^T x ;; y = 2 A x + A^T x": "write A x in place of 2 A x",
}  # fmt: skip


@pytest.mark.parametrize(("rows", "suggestion"), SUGGESTIONS.items())
def test_a_slip_is_shown_with_its_mend(last_row, rows, suggestion):
    assert (last_row(rows).suggestion or "").startswith(suggestion)


ASSUMED = {
    GAIN + "K^T = S^{-1} H P": ["P is symmetric", "R is symmetric"],
    "E[A x] = A E[x]": ["A is not random"],
    r"\mathrm{Var}(x + w) = \mathrm{Var}(x) + \mathrm{Var}(w)": ["w and x are uncorrelated"],
    "K_{k+1} = P H^T ;; K S = P H^T S": ["K is K_{k+1}"],
    "P(k+1) = A P(k) ;; P(k+2) = A A P(k)": ["line 1 holds for every k"],
    "g(X) = A X A^T ;; g(P + Q) = g(P) + g(Q)": ["line 1 holds for every X"],
    "M = (A + B) C (A + B)^T = Z C Z^T": ["Z stands for (A + B)"],
    "A = I ;; A B = B A": ["A = I still holds"],
    "P = F P F^T + Q ;; P - Q = F P F^T": ["line 1 is an equation, and not an assignment"],
    r"A = B \quad \text{if } k = 0 ;; A - B = 0": ["the condition beside line 1 holds"],
    "(H^T H)^{-1} H^T = H^T (H H^T)^{-1}": ["H is square"],
    r"\frac{\partial a^T x}{\partial x} = a^T": ["a derivative by a vector is a row", "no other symbol depends on x"],
    r"(A B)^T = A^T B^T \\ = I A^T B^T": ["line 1 holds"],
    r"A {}^2 B = A A B": ["A^2 has no prescript"],
    r"A \vphantom{X}_a X = A_a X": ["A_a has no prescript"],
    r"A = I A \text{ in some sense}": ['"in some sense" is only a remark'],
    r"\text{the inverse of } A = I A": ['"the inverse of" is only a remark'],
    r"X, Y = A ;; Y - A = 0": ['"X" is only a remark'],
    r"\overline{x^2} - \bar{x}^2 = 0": [r"the \overline on x^2 comes before its power"],
    r"{A^{-1}}_{11} A_{11} = I": ["the subscript of {A^{-1}} comes before its power"],
    r"\overset{\circ}{(A + B)} = A + B": [r"the \circ on (A + B) is only a remark"],
    r"\begin{bmatrix} I_x \\ 0 \end{bmatrix} = [I; 0]": ["I_x is an identity"],
    r"\begin{pmatrix} A \quad B \end{pmatrix} = A B": ["a space in brackets does not part two blocks"],
    "(1 - p)^T = 1 - p": ["^T on a scalar is a transpose, and no power"],
    "z = x y ;; z' = y' x'": ["a prime is a transpose, and no derivative"],
}  # fmt: skip


@pytest.mark.parametrize(("rows", "assumes"), ASSUMED.items())
def test_what_is_assumed_is_said(last_row, rows, assumes):
    row = last_row(rows)
    assert (row.verdict, sorted(row.assumes)) == ("conditional", assumes)


@pytest.mark.parametrize(
    ("rows", "reason"),
    [
        (r"A\,{}^2B = A A B", "a prescript"),
        (r"q = \frac{R\;^{W}p_k}{c}", "a prescript"),
        (r"X = A B ;; X = A B \text{ times } C", '"times C" may be part'),
        (r"A = I A \quad \text{(transposed)}", '"(transposed)" may be part'),
        (r"A = I A, B, C", '"B , C" may be part'),
        (r"A = I A \quad \text{(by 3)} + C", '"(by 3) + C" may be part'),
        (r"A &= I A \\ &\quad \text{plus a constant}", '"plus a constant" may be part'),
        (r"A = I A ;; + C", "the formula seems to go on"),
        (r"A = I A \] up to a constant. \[ C", "the formula seems to go on"),
    ],
)
def test_a_formula_is_not_checked_without_a_part_of_it(last_row, rows, reason):
    row = last_row(rows)
    assert (row.verdict, row.reason[: len(reason)]) == ("unreadable", reason)


HARMLESS = r"""
    X = A \quad \text{for all times } k.
    X = A, \quad k = 1, \dots, N
    X = A \quad \text{by (3)},
    X = A \quad \text{(state equation)}
    X = A, \quad A \in \mathbb{R}^{n \times n}
    X = A \text{ where } A = B C
    \text{Predict:} \quad X \overset{\text{def}}{=} A \qquad (2)
    \text{Predict} \\ X &= A && \text{linearity} \\ \text{and thus} \quad Y &= B
    X = A + B{}^{-1} B - I + B{}^T - B\!^T I
"""
LIMITING = r"""
    X = A \quad \text{for large } k
    X = A \quad \text{with probability } p
    X = A \quad \text{for all } k < 0
    X = A \quad (A \text{ symmetric})
    X = A, \quad i \neq j
    \text{Case 1:} \quad X = A
    X \overset{d}{=} A
    X = A \quad \text{if } k > 5
    \begin{cases} X = B & k = 0 \\ X = A & k > 0 \end{cases}
    X = A \] if the gain is optimal. \[ C
    C \] Only if \[ X = A
"""


@pytest.mark.parametrize(("premises", "verdict"), [(HARMLESS, "proved"), (LIMITING, "conditional")], ids=["harmless", "limiting"])  # fmt: skip
def test_a_remark_limits_a_premise_unless_it_is_a_reason_a_title_or_a_range(
    last_row, premises, verdict
):
    for premise in premises.strip().split("\n"):
        assert last_row(f"{premise} ;; X - A = 0").verdict == verdict, premise


FALSE = r"""
    x = A y \to B y = C y ;; x - C y = 0
    A = I A \quad \text{with the sign reversed}
    A &= I A && \text{+ noise}
    \Sigma_{i=1}^n (a_i + b) = \Sigma_{i=1}^n a_i + \Sigma_{i=1}^n b
    \frac{d^2 (x y)}{dt^2} = \frac{d^2 x}{dt^2} y
    P_1 = A P_0 A^T + Q ;; P_1 - P_0 = Q
    E[h(x)] = h(E[x])
    E[x y^T] = E[x] E[y]^T
    E[E[x|y]] = E[x|y]
    E[x|y] = E[x]
    w \sim N(0, Q) ;; w \sim N(0, R) ;; Q - R = 0
    F(x + y) - F(x - y) = F(y + y)
    F = J ;; F(x + y) + F(x - y) = F(x + x)
    \operatorname{rank} (A + B) = \operatorname{rank} A + \operatorname{rank} B
    x(t + \tau) - x(t - \tau) = x(2 \tau)
    f^{-1}(t) f(t) = I
    d(X Y) = dX Y
    (a \times b) \times c = a \times (b \times c)
    e^{AT} = (e^A)^T
    \exp(A) \exp(B) = \exp(B) \exp(A)
    A^{1/2} B^{1/2} = B^{1/2} A^{1/2}
    (1 - K H) P = P (1 - K H)
    \frac{P H}{S} = \frac{H P}{S}
    \mathcal{A} B = A B
    \mathbf{A} B = A B
    P^1 P^2 = P^2 P^1
    P_t^{t-1} = A P_{t-1}^{t-1} A' + Q ;; (P_t^T)' = P_t
    P' = A P A' + Q ;; P = A P' A' + Q'
    H (H^T H)^{-1} H^T = I
    A B = A C ;; B - C = 0
    x = x + K y ;; K y = 0
    A = B + C ;; A = B - C + D ;; A - C = B
    (A + B)^2 = A^2 + 2 A B + B^2 ;; A B - B A = 0
    A = B + O(h) ;; C = B + O(h) ;; A - C = 0
    \begin{cases} y = a, & x > 0 \\ y = b, & x \le 0 \end{cases} ;; y - b = 0
    I_k = H^T R^{-1} H ;; I_k P = P I_k
    \frac{\partial \mathrm{tr}(P S)}{\partial K} = 0
    \sum_i a_i b_i = \sum_i a_i \sum_i b_i
    x x^T = x^T x
    p(x, y) = p(x | y)
    A = 0 ;; A^{-1} B = B
    I = H^T R^{-1} H ;; I P = P I
    (f g)' = g' f'
    2\frac{1}{2} = 1
    \mathrm{x} - x = 0
    x_\pi - x_{pi} = 0
    A = B \quad \text{or} \quad A = C ;; A - C = 0
"""


@pytest.mark.parametrize("rows", FALSE.strip().split("\n"))
def test_a_false_row_is_never_sure(last_row, rows):
    assert last_row(rows).verdict not in SURE


@pytest.mark.parametrize(
    "rows",
    [
        "U^T U = I",
        "A B = B A",
        "P = F P F^T + Q ;; P = a^2 F P F^T + Q ;; x = F x",
        "q = R p ;; p = R^T q",
        "z = H x + v ;; z = C x + v ;; C x = z - v",
        "P_{k+1} = A P_k A^T + Q ;; P = A P A^T + Q",
        r"x_0 \sim N(m, P_{0|0}) ;; \mathrm{Cov}(x_0) = P_0",
    ],
)
def test_a_new_premise_raises_no_alarm(file, rows):
    text = "\n".join(rf"\[ {row} \]" for row in rows.split(";;"))
    assert ss.verify(file(text, "text.tex")).verdict != "suspect"


def test_noises_that_the_text_correlates_are_not_assumed_uncorrelated(last_row):
    start = r"S = E[w v^T] ;; w \sim N(0, Q) ;; v \sim N(0, R) ;; \mathrm{Cov}(w + v) = Q + R"
    assert last_row(start).verdict == "open"
    assert (last_row(start + " + S + S^T").verdict) == "proved"


def test_a_new_letter_at_the_start_of_a_chain_is_a_slip(last_row):
    row = last_row("y = A x + b ;; z = y + c ;; z = B x + b + c = A x + c + b")
    assert row.suggestion == "write A x in place of B x"


def test_a_cross_covariance_is_not_assumed_symmetric(last_row):
    rows = "P_1 = E[x x^T] ;; P_{12} = E[x y^T] ;; E[x y^T + y x^T] = 2 P_{12}"
    assert last_row(rows).verdict not in FOLLOWS


def test_a_later_example_changes_nothing_above_it_even_in_the_draft(file):
    text = file(r"\[ P_1 = A P_0 A^T + Q \] \[ P_1 - P_0 = Q \label{a} \] \[ A = I \]", "text.tex")  # fmt: skip
    assert ss.verify(text)["a"].verdict == "open"
    assert ss.verify(file(ss.verify(draft=text)), keep_going=True)["a"].verdict == "refuted"


TEX = r"""\newcommand{\T}{^\top} \newif\ifdraft \def\dir{parts}
\newenvironment{eq}{\begin{equation}}{\end{equation}}
\begin{document}
\begin{figure} \renewcommand{\T}{} \end{figure} {\def\T{}} \url{a%20b} \[ (A B)\T = B\T A\T \label{scope} \]
\ifdraft \[ A = 2 B \label{draft} \] \else \begin{eq} A + B = B + A \label{final} \end{eq} \fi
\if0 \iftrue \fi \[ A = 3 B \label{zero} \] \fi
\input{\dir/one.1} \input parts/two \import{parts/}{three} \input{missing} \input{../outside}
\begin{verbatim} \[ A = 4 B \] % \end{verbatim}
\end{document}
\[ A = 5 B \label{after} \]
"""


def test_tex_is_read_as_tex_reads_it_and_what_is_skipped_is_named(tmp_path):
    (tmp_path / "book" / "parts").mkdir(parents=True)
    for name in ("book/parts/one.1", "book/parts/two", "book/parts/three", "outside"):
        (tmp_path / f"{name}.tex").write_text(
            f"\n\\[ (C\\T)\\T = C \\label{{{Path(name).name}}} \\]"
        )
    (tmp_path / "book" / "main.tex").write_text(TEX)
    result = ss.verify(tmp_path / "book" / "main.tex")
    assert (list(result.claims), result.verdict) == (
        ["scope", "final", "one.1", "two", "three"],
        "proved",
    )
    assert (Path(result["two"].file).name, result["two"].line, result["final"].line) == (
        "two.tex",
        2,
        5,
    )
    notes = [
        r"5: .*\\ifdraft",
        r"6: .*\\if ",
        "7: .*missing.*no such",
        "7: .*outside",
        "9: what follows",
    ]
    assert all(map(re.search, notes, result.skipped))
    assert len(result.skipped) == len(notes)


def test_a_chapter_takes_only_macros_from_its_book(cli, file):
    book = file(r"\def\tp{^\top} \[ A = B \] \include{chapter}", "book.tex")
    chapter = file(r"\[ (A B)\tp = B\tp A\tp \label{a} \] \[ A C = B C \label{b} \]", "chapter.tex")
    assert ss.verify(chapter)["a"].verdict == "unreadable"
    claims = json.loads(cli("verify", chapter, "--preamble", book, "--json")[1])["claims"]
    assert (claims["a"]["verdict"], claims["b"]["uses"]) == ("proved", [])


DOCSTRINGS = '''
def update():
    r"""With :math:`S = H P H^\\top + R`, 5% of the time:

    .. math::
        :label: rows

        K &= P H^\\top S^{-1}

        K S &= P H
    """
    return "$$ K = 0 $$"  # .. math:: K = 1

def again():
    """.. math:: S - R = H P H^\\\\top"""
'''


def test_docstrings_are_read_and_code_is_not(file):
    rows = ss.verify(file(DOCSTRINGS, "filter.py")).claims.items()
    assert [(name, row.line, row.verdict) for name, row in rows] == [
        ("filter.py:8", 8, "given"),
        ("rows", 10, "suspect"),
        ("filter.py:15", 15, "proved"),
    ]


def test_the_report_and_the_exit_status(cli, file):
    status, report, _ = cli("verify", NOTE)
    assert (status, report.split("\n")[0]) == (
        1,
        f"{NOTE}:18: suspect: write H' R^-1 H in place of H' R H",
    )
    assert (report.count(f"{NOTE}:"), cli("verify", NOTE, "--all")[1].count(f"{NOTE}:")) == (2, 5)
    assert cli("verify", file(r"\[ x = \int y \] \[ A B = B A \]", "text.tex"))[0] == 0
    status, _, error = cli("verify", file(r"Only $x = y$. \input{gone}", "text.tex"))
    assert (status, "no displayed equation" in error, "gone" in error) == (2, True, True)


def test_a_row_that_takes_too_long_is_open(last_row, monkeypatch):
    monkeypatch.setattr(checker, "_SECONDS_FOR_A_ROW", -1)
    row = last_row("A + B = B + A")
    assert (row.verdict, row.reason[:15]) == ("open", "it is too large")


def test_the_draft_of_a_note_runs_as_it_is(cli, file):
    status, text, _ = cli("verify", "--draft", NOTE)
    assert (status, text) == (0, ss.verify(draft=NOTE))
    assert tomllib.loads(text)["matrices"]["H"] == ["n2", "n1"]
    verdicts = {name: claim.verdict for name, claim in ss.verify(file(text)).claims.items()}
    assert verdicts == {"joseph": "proved", "short": "proved", "information": "refuted"}


@pytest.mark.parametrize(
    "rows", [r"x = \int y", r"E[x|y] = E[x] ;; y = h(x) ;; y - h(x) = 0", "A = 1/0 ;; A B = B"]
)
def test_a_draft_always_loads(file, rows):
    text = file("\n".join(rf"\[ {row} \]" for row in rows.split(";;")), "text.tex")
    assert ss.verify(file(ss.verify(draft=text))).claims
