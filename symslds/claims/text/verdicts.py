"""Check a text, and give each of its printed rows a name and a verdict."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from symslds.claims.latex.documents import Document
from symslds.claims.text.checker import Checker, Finding
from symslds.claims.text.equations import Row, read_equations
from symslds.claims.text.kinds import Kinds
from symslds.claims.verdict import WEAKEST_FIRST, Verdict
from symslds.support.errors import SymsldsError
from symslds.support.progress import track
from symslds.support.text import unused


@dataclass(frozen=True, kw_only=True)
class RowVerdict(Verdict):
    """What became of a row of a text.

    Attributes
    ----------
    verdict : str
        "proved" or "tested": it follows from the rows in `uses` and nothing else. "conditional":
        it does if the statements in `assumes` hold. "given": it is a definition, a premise or a
        restatement. "suspect": it does not follow, but would after the edit in `suggestion`.
        "open": it does not follow, and no small edit mends it. "unreadable": see `reason`.
    file, line, last_line
        Where it stands.
    """

    file: str
    line: int
    last_line: int
    uses: tuple[str, ...] = ()
    assumes: tuple[str, ...] = ()
    suggestion: str | None = None


@dataclass
class CheckedText:
    """`skipped` names what was not read."""

    findings: list[Finding]
    kinds: Kinds
    skipped: list[str]
    names: dict[Row, str]


def check_text(path: Path, preamble: Sequence[Path] = ()) -> CheckedText:
    document = Document()
    for file in preamble:
        document.read_macros(file, except_for=path)
    document.read_file(path)
    equations, symmetric = read_equations(document)
    if all(equation.row.is_inline for equation in equations):
        causes = "".join(f"; skipped {note}" for note in document.skipped[:3])
        raise SymsldsError(f"found no displayed equation in it{causes}", file=str(path))
    checker = Checker(equations, Kinds([e for e in equations if not e.problem], symmetric))
    findings = [checker.check(at) for at in track(range(len(equations)), len(equations), "rows")]
    return CheckedText(findings, checker.premises.kinds, document.skipped, _names(findings))


def row_verdicts(text: CheckedText) -> dict[str, RowVerdict]:
    """Each displayed row has the weakest verdict among its links, and all that they used."""
    verdicts = {}
    for row, findings in _by_row(text.findings).items():
        if row.is_inline:
            continue
        weakest = min(findings, key=_strength)
        derivations = [finding.derivation for finding in findings if finding.derivation]
        uses = (text.names[e.row] for d in derivations for e in d.uses if e.row is not row)
        verdicts[text.names[row]] = RowVerdict(
            verdict=weakest.verdict,
            statement=row.latex,
            reading=None if weakest.equation.problem else weakest.equation.text,
            reason=weakest.reason,
            sizes=weakest.derivation.verdict.sizes if weakest.derivation else (),
            trials=weakest.derivation.verdict.trials if weakest.derivation else 0,
            file=row.file,
            line=row.line,
            last_line=row.last_line,
            uses=tuple(dict.fromkeys(uses)),
            assumes=tuple(dict.fromkeys(text for d in derivations for text in d.assumes)),
            suggestion=weakest.suggestion,
        )
    return verdicts


def _strength(finding: Finding) -> int:
    return WEAKEST_FIRST.index(finding.verdict)


def _by_row(findings: list[Finding]) -> dict[Row, list[Finding]]:
    rows: dict[Row, list[Finding]] = {}
    for finding in findings:
        rows.setdefault(finding.equation.row, []).append(finding)
    return rows


def _names(findings: list[Finding]) -> dict[Row, str]:
    """A label that stands for several rows names the weakest, so that it hides none of them."""
    names: dict[Row, str] = {}
    taken: set[str] = set()
    latest_first = findings[::-1]
    for finding in sorted(latest_first, key=_strength):
        row = finding.equation.row
        if row.labels and row not in names and row.labels[0] not in taken:
            taken.add(names.setdefault(row, row.labels[0]))
    for row in _by_row(findings):
        place = f"{Path(row.file).name}:{row.line}"
        if row.is_inline:
            names[row] = place
        elif row not in names:
            taken.add(names.setdefault(row, unused(place, taken, "+")))
    return names
