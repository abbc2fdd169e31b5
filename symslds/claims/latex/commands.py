"""The commands of LaTeX and its usual packages that the reader knows, by what they do."""


def _commands(names: str) -> frozenset[str]:
    return frozenset("\\" + name for name in names.split())


def _meanings(**names: str) -> dict[str, str]:
    return {command: meaning for meaning, text in names.items() for command in _commands(text)}


LETTERS = _commands(
    """alpha beta gamma delta epsilon varepsilon zeta eta theta vartheta iota kappa lambda mu nu xi
    pi varpi rho varrho sigma varsigma tau upsilon phi varphi chi psi omega Gamma Delta Theta Lambda
    Xi Pi Sigma Upsilon Phi Psi Omega varGamma varDelta varTheta varLambda varXi varPi varSigma
    varPhi varPsi varOmega ell imath jmath"""
)
WORDS = _commands("det log ln exp max min sup inf lim arg sin cos tan Pr dim ker")
# The functions that a word may spell, in any case.
FUNCTIONS = {
    **{name: name for name in ("det", "vec", "diag", "log", "trace")},
    **{"tr": "trace", "cov": "Cov", "var": "Cov", "ln": "log", "blkdiag": "diag"},
}
KERNS = _commands("mkern kern mskip hskip")
FONTS = _meanings(
    bf="mathbf bm boldsymbol pmb symbf mathbfit bold Bold",
    cal="mathcal",
    scr="mathscr",
    bb="mathbb mathds mathbbm Bbb",
    frak="mathfrak",
    sf="mathsf",
    tt="mathtt",
    rm="mathrm mathup operatorname",
    it="mathit mathnormal",
)
TEXT_FONTS = _meanings(
    rm="text textrm textnormal textup textsc mbox hbox", bf="textbf", it="textit emph", sf="textsf"
)
FONT_SWITCHES = _meanings(bf="bf boldmath", cal="cal", rm="rm", it="it", sf="sf", tt="tt")
ACCENTS = _meanings(
    hat="hat widehat",
    bar="bar overline widebar",
    tilde="tilde widetilde",
    check="check widecheck",
    vec="vec overrightarrow",
) | {command: command[1:] for command in _commands("dot ddot breve acute grave mathring underline")}
FRACTIONS = _commands("frac dfrac tfrac cfrac nicefrac")
SIZES = _commands(
    "left right middle big Big bigg Bigg bigl Bigl biggl Biggl bigr Bigr biggr Biggr bigm Bigm"
)
WIDE_SPACES = _commands("quad qquad hfill")
SPACES = _commands("; enspace") | {"\\ ", "~"}
GAPS = _commands(", : > thinspace mspace hspace") | KERNS | SPACES | WIDE_SPACES
# These print nothing, but can carry a script. So can braces with nothing in them.
EMPTY_BOXES = _commands("phantom hphantom vphantom strut mathstrut") | {"{"}
SKIPPED = _commands(
    """, : ! > / nonumber notag displaystyle textstyle scriptstyle scriptscriptstyle limits nolimits
    xspace relax protect allowbreak displaybreak hline hdashline strut mathstrut thinspace qedhere
    small footnotesize scriptsize tiny normalsize large Large IEEEnonumber IEEEyesnumber
    MoveEqLeft negthinspace"""
)
SKIPPED_WITH_ARGUMENT = _commands(
    """tag eqcite cite eqref ref footnote phantom hphantom vphantom vspace color noalign cline
    index stepcounter refstepcounter mspace"""
)
# Their argument is printed as it is.
TRANSPARENT = _commands(
    """ensuremath mathop mathbin mathrel mathord boxed smash lefteqn cancel bcancel mathclap
    mathllap mathrlap shoveleft shoveright"""
)
SIGNS = {
    **{sign: sign for sign in "+-/()[]<>,;.|&:*"},
    **{"=": "==", "−": "-", "×": "×", "·": "×", "≤": "<=", "≥": ">=", r"\\": r"\\", r"\cr": r"\\"},
    **dict.fromkeys(_commands("triangleq equiv doteq coloneqq eqqcolon coloneq"), "=="),
    **dict.fromkeys(_commands("le leq leqslant preceq preccurlyeq"), "<="),
    **dict.fromkeys(_commands("ge geq geqslant succeq succcurlyeq"), ">="),
    **dict.fromkeys(_commands("lt prec"), "<"),
    **dict.fromkeys(_commands("gt succ"), ">"),
    **dict.fromkeys(_commands("times cdot"), "×"),
    **dict.fromkeys(_commands("mid vert lvert rvert"), "|"),
    **dict.fromkeys(_commands("| Vert lVert rVert"), "‖"),
    **dict.fromkeys(_commands("dots ldots cdots vdots ddots dotsc dotsb"), r"\dots"),
    **dict.fromkeys(_commands("top intercal"), r"\top"),
    **dict.fromkeys(_commands("implies Rightarrow Longrightarrow therefore"), r"\implies"),
    **dict.fromkeys(_commands("iff Leftrightarrow Longleftrightarrow"), r"\iff"),
    **dict.fromkeys(_commands("{ lbrace"), r"\{"),
    **dict.fromkeys(_commands("} rbrace"), r"\}"),
    **{r"\lbrack": "[", r"\rbrack": "]", r"\ast": "*", r"\otimes": "⊗"},
    **{
        command: command
        for command in _commands(
            """sum prod int partial nabla infty prime star dagger circ bullet sharp perp oplus
            ominus odot pm mp to rightarrow leftarrow gets mapsto in forall sim approx simeq propto
            neq ne langle rangle over"""
        )
    },
}
# How `atoms.source` writes the signs whose own text is not LaTeX.
WRITTEN = {"==": "=", "<=": r"\le", ">=": r"\ge", "×": r"\times", "‖": r"\|", "⊗": r"\otimes"}
OPENING = {"(": ")", "[": "]", r"\{": r"\}"}

MATRICES = ("matrix", "bmatrix", "pmatrix", "Bmatrix", "vmatrix", "smallmatrix", "bsmallmatrix")
DISPLAYS = (
    *("equation", "displaymath", "math", "multline", "align", "alignat", "flalign", "gather"),
    *("eqnarray", "IEEEeqnarray", "dmath"),
)
ALIGNMENTS = (*DISPLAYS, "aligned", "alignedat", "split", "gathered", "multlined", "subequations")
WITH_COLUMNS = ("array", "alignat", "alignedat", "IEEEeqnarray")
