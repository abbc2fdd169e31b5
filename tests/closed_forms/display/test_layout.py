import re
import shutil
import subprocess

import pytest

import symslds as ss
from tests.closed_forms.models import MISMATCHED, SCALAR, any_step, held_acceleration, tracker
from tests.closed_forms.test_own_filter import FADING


def awkward_form():
    names = ["lambda", "σ", "a_b_c", "`50% {x}^\\`", "é"]
    modes = {"$lo_w$": {"A": names[0]}, "hi&": {"A": f"{names[2]}*{names[4]}"}}
    model = ss.SLDS(
        modes=modes, Q=names[1], R=names[3], H=1, x0=0, P0=1, transition=[[0.9, 0.1], [0.3, 0.7]]
    )
    study = ss.Study(model, {"#1 \\input{x}": ss.Switching("p")})
    return ss.closed_form(study, at=1, break_even=ss.Average())


def test_names_stay_text_in_latex():
    text = awkward_form().latex()
    assert text.isascii()
    assert r"\#1 \textbackslash{}input\{x\}" in text
    assert r"\text{50\% \{x\}\textasciicircum{}\textbackslash{}}" in text
    assert r"\sigma" in text


def test_a_second_letter_an_index_and_a_state_are_subscripts():
    form = ss.closed_form(ss.SLDS(A=1, Q="qd", H=1, R="noise", x0=0, P0=1), steady=True)
    assert r"4 \, \mathrm{noise} \, q_{d}" in form.latex()
    text = ss.closed_form(ss.load("paper"), "kf1", per_coordinate="a1,q").latex()
    assert (r"P^{-}_{k} &=" in text, "a_{1,k}" in text, "[" in text) == (True, True, False)
    text = spelt_tracker().latex()
    assert r"\operatorname{Var}(e_{\text{my position}}) &= K_{\text{my position}}" in text
    assert r"K_{\dot{x}} &=" in text


def spelt_tracker():
    spellings = {"rate": r"\dot{x}", "q": r"\sigma_a^2", "T": r"\Delta t", "r": "r'"}
    model = tracker(held_acceleration("q"), states=["my position", "rate"], latex=spellings)
    return ss.closed_form(model)


def test_a_model_gives_its_own_spellings_and_saves_them(tmp_path):
    values = {"q": 1, "r": 2, "qd": 3}
    model = ss.SLDS(A=1, Q="q", H=1, R="r", x0=0, P0=1, parameters=values, latex={"qd": "q^d"})
    ss.save(model, tmp_path / "model.toml", ss.Kalman(Q="qd"))
    text = ss.closed_form(ss.load(tmp_path / "model.toml"), minimise="qd").latex()
    assert (r"\left(q^d\right)^{2}" in text, "least at $q^d = 1$" in text) == (True, True)
    assert "qd" not in text


@pytest.mark.parametrize(
    "spelling",
    [
        r"\input{x}",
        "q_a_b",
        "q^",
        "{q",
        "q$",
        r"\hat",
        r"q_\hat{a}",
        "a+b",
        "^^5c",
        "q%",
        "é",
        "",
        1,
    ],
)
def test_a_spelling_that_is_more_than_a_name_is_refused(spelling):
    with pytest.raises(ss.SymsldsError, match=r"latex\.q: expected letters"):
        ss.SLDS(A=1, Q="q", H=1, R=1, x0=0, P0=1, latex={"q": spelling})


def test_a_spelling_for_an_unknown_name_gets_a_warning():
    with pytest.warns(UserWarning, match="latex: unknown parameter or state 'qq'"):
        ss.closed_form(ss.SLDS(A=1, Q="q", H=1, R=1, x0=0, P0=1, latex={"qq": "Q"}))


def test_two_names_never_look_alike():
    form = ss.closed_form(ss.SLDS(A=1, Q="q1", H=1, R="q_1", x0=0, P0=1), steady=True)
    assert r"4 \, q_{1} \, \text{q\_1}" in form.latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles_and_fits_the_page(tmp_path):
    paper = ss.load("paper")
    gains = ss.Kalman(gain=["alpha", "beta/T"])
    forms = [
        ss.derive(),
        ss.derive(SCALAR._with_values({"s": 1}), FADING),
        awkward_form(),
        spelt_tracker(),
        any_step(SCALAR, MISMATCHED),
        ss.closed_form(paper, per_coordinate="a1,q"),
        ss.closed_form(ss.load("sticky").model, ss.Switching(0.9, gain="steady"), at="n"),
        ss.closed_form(tracker(held_acceleration("q")), gains, minimise="beta"),
    ]
    start, end = forms[0].latex(document=True).split(forms[0].latex())
    (tmp_path / "form.tex").write_text(start + "".join(form.latex() for form in forms) + end)
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "form.tex"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-600:]
    assert not re.findall(r"Overfull \\hbox.*", done.stdout)
