"""Markdown, reStructuredText and Python docstrings as LaTeX, with each formula on its own lines."""

import re

TEXTS = (".tex", ".ltx", ".md", ".markdown", ".qmd", ".rmd", ".rst", ".py")
_DIRECTIVE = r"^(?P<indent>[ \t]*)\.\. math::(?P<rows>.*(?:\n+(?P=indent)[ \t]+.*)*)"
_ROLE = r"(?::math:|\{math\})`(?P<role>[^`]*)`"
_FORMULA = re.compile(
    "|".join(
        [
            _DIRECTIVE,
            _ROLE,
            r"^[ \t]*(?P<fence>```+|:::+)\{?math\}?(?P<fenced>(?s:.*?))(?P=fence)",
            # Code and comments hold no formulas, but a MyST directive such as {note} may.
            r"^[ \t]*(?P<code>```+|~~~+)(?!\{(?!code)|`)(?s:.*?)(?P=code)",
            r"^[ \t]*(?P<box>```+)\{(?!code|math)\S*\}(?P<boxed>(?s:.*?))^[ \t]*(?P=box)[ \t]*$",
            r"<!--(?s:.*?)-->|`[^`\n]+`|\\\$",
            r"\$\$(?P<display>(?s:.*?))\$\$(?: *[({]#?(?P<label>[\w:.-]+)[)}])?",
            r"(?P<latex>\\begin\{(?P<name>[A-Za-z*]+)\}(?s:.*?)\\end\{(?P=name)\}|\\\[(?s:.*?)\\\])",
            r"\$(?!\d[^$]*\s\$)(?P<inline>[^$\n]+(?:\n[^$\n]+)?)\$(?!\d)",
            r"[\\%${}]",
        ]
    ),
    re.MULTILINE,
)


def as_latex(text: str, suffix: str) -> str:
    """Every line keeps its number. In the prose, whatever TeX would act on is dropped."""
    if suffix == ".py":
        text = re.sub(r"""(?s)([rR]?)("{3}|'{3})(.*?)\2|#[^\n]*|[^\n]""", _docstring, text)
    return _FORMULA.sub(_formula, text) if suffix in TEXTS[2:] else text


def pasted(text: str) -> str:
    """An entry of a claims file, which may be a directive of reStructuredText, or hold roles."""
    if directive := re.match(r"\s*\.\. math::", text):
        return _display(_with_rows(text[directive.end() :]))
    return re.sub(_ROLE, r"$\g<role>$", text)


def _docstring(match: re.Match[str]) -> str:
    return (match[3] or "") if match[1] else (match[3] or "").replace("\\\\", "\\")


def _formula(match: re.Match[str]) -> str:
    inline, display = match["role"] or match["inline"], match["fenced"] or match["display"]
    if re.match(r"\s*\\((re)?newcommand|def|DeclareMath)", body := inline or display or ""):
        return body  # MathJax keeps these macros for the rest of the page
    if match["rows"]:
        return _display(_with_rows(match["rows"]))
    if display:
        return _display(display + (rf"\label{{{match['label']}}}" if match["label"] else ""))
    if match["boxed"]:
        return as_latex(match["boxed"], ".md")
    return rf"\({inline}\)" if inline else match["latex"] or "\n" * match[0].count("\n")


def _with_rows(body: str) -> str:
    """In reStructuredText a blank line ends a row."""
    return re.sub(r"(?<=\S)(?=[ \t]*\n[ \t]*\n\s*\S)", r" \\\\", body)


def _display(body: str) -> str:
    body = re.sub(r"(?m)^[ \t]*(?::label:|:name:|label:) *([^\s\\]+)", r"\\label{\1}", body)
    body = re.sub(r"(?m)^[ \t]*(:[a-z-]+:.*|---)$", "", body)
    return rf"\[{body}\]"
