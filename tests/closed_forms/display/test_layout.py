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


def test_names_of_several_letters_stay_apart():
    form = ss.closed_form(ss.SLDS(A=1, Q="qd", H=1, R="rd", x0=0, P0=1), steady=True)
    assert r"4 \, \mathrm{qd} \, \mathrm{rd}" in form.latex()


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
