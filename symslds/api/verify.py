"""Check equations: a text, a claims file, SymPy expressions, or the paper's."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, overload

import sympy

from symslds.algebra import printing
from symslds.algebra.measure import checked, shape_text
from symslds.algebra.text.shapes import aligned
from symslds.algebra.text.tree import RELATIONS
from symslds.claims.claim import Claim, Relation, Unreadable, assumable
from symslds.claims.explanation import counts, explanation, row_explanation
from symslds.claims.file import read_claims
from symslds.claims.latex.markup import TEXTS
from symslds.claims.text.draft import draft as draft_of
from symslds.claims.text.verdicts import RowVerdict, check_text, row_verdicts
from symslds.claims.verdict import WEAKEST_FIRST, Verdict, judge
from symslds.report.tables import Displayed, Report, Table, Verbatim
from symslds.support.errors import SymsldsError, at_key, dotted, in_file, quoted
from symslds.support.output import FilePath, document


@dataclass(frozen=True, eq=False, repr=False)
class Verification(Displayed):
    """`claims` maps each name to its Verdict, as does `result[name]`. `scope` notes any limit."""

    claims: dict[str, Verdict]
    scope: str = ""

    def __getitem__(self, name: str) -> Verdict:
        return self.claims[name]

    @property
    def holds(self) -> bool:
        """Whether every claim was proved or tested. The given rows of a text do not count."""
        return self.verdict in ("proved", "tested")

    @property
    def verdict(self) -> str:
        """The weakest among the claims. For a text it is "suspect" if any row is."""
        return min((claim.verdict for claim in self.claims.values()), key=WEAKEST_FIRST.index)

    def to_json(self) -> dict[str, Any]:
        """What `symslds verify --json` prints."""
        return document(
            scope=self.scope,
            claims={name: asdict(verdict) for name, verdict in self.claims.items()},
        )

    def _report(self) -> Report:
        rows = [[name, claim.verdict] for name, claim in self.claims.items()]
        report: Report = [
            Table("Verdicts", ["claim", "verdict"], rows, 2),
            *filter(None, [self.scope]),
        ]
        for name, claim in self.claims.items():
            lines = list(explanation(claim))
            if claim.reading and _spelt_alike(claim.reading) != _spelt_alike(claim.statement):
                lines.insert(0, f"  read as:  {claim.reading}")
            if lines:
                report.append(Verbatim([f"{name} is {claim.verdict}: {claim.statement}", *lines]))
        return report


@dataclass(frozen=True, eq=False, repr=False)
class TextVerification(Verification):
    """The verdicts on the rows of a text. `skipped` names the files and parts not read."""

    skipped: tuple[str, ...] = ()
    _lists_all: bool = False

    def to_json(self) -> dict[str, Any]:
        """What `symslds verify --json` prints."""
        return super().to_json() | {"skipped": list(self.skipped)}

    def _report(self) -> Report:
        rows = [row for row in self.claims.values() if isinstance(row, RowVerdict)]
        alarms = [row for kind in ("suspect", "conditional") for row in rows if row.verdict == kind]
        entries = [list(row_explanation(row)) for row in (rows if self._lists_all else alarms)]
        ending = [*(f"skipped {note}" for note in self.skipped), counts(rows)]
        return list(map(Verbatim, [*entries, ending]))


def _spelt_alike(formula: str) -> str:
    return "".join(formula.split()).replace("==", "=")


@overload
def verify(
    claims: Any = None,
    right: Any = None,
    *,
    assume: Iterable[Any] = (),
    keep_going: bool = False,
    preamble: Iterable[FilePath] = (),
    all: bool = False,
) -> Verification: ...


@overload
def verify(*, draft: FilePath, preamble: Iterable[FilePath] = ()) -> str: ...


def verify(
    claims: Any = None,
    right: Any = None,
    *,
    assume: Iterable[Any] = (),
    keep_going: bool = False,
    draft: FilePath | None = None,
    preamble: Iterable[FilePath] = (),
    all: bool = False,
) -> Verification | str:
    """Check the rows of a text, or prove, test or refute matrix equations and inequalities.

    With no argument, the equations of arXiv 2012.04542 are audited.

    Parameters
    ----------
    claims : path, SymPy expression, claim, or mapping from names to claims
        A text (.tex, .md, .rst or .py), whose rows are checked against what stands before them; or
        a claims file; or the left side of an equation; or a claim, which is a SymPy `Eq`, a pair
        (left, right) or a triple such as (left, "<=", right). Build expressions with
        `symslds.algebra`.
    right : SymPy expression, optional
        The right side, in the shape of the left. 0 fits any shape.
    assume : list of claims
        What claims given in SymPy may rely on. A claims file has [assume] instead.
    keep_going : bool
        Give a claim that cannot be read the verdict "unreadable", instead of raising an error.
    draft : path, optional
        A text. The result is then a claims file for its equations, to edit.
    preamble : list of paths
        LaTeX files that hold a text's macros, such as the root file of its book.
    all : bool
        Print every row of a text, and not only the suspect and the conditional ones.
    """
    is_file = isinstance(claims, str | os.PathLike) and right is None
    if not isinstance(assume, Iterable) or (assume and (is_file or claims is None)):
        raise SymsldsError("expected a list, beside claims that are given in SymPy", "assume")
    is_text = is_file and Path(claims).suffix.lower() in TEXTS
    preambles = _paths(preamble)
    if preambles and not (is_text or draft):
        raise SymsldsError("expected a text beside it; a claims file has its own", "preamble")
    if draft is not None:
        if claims is not None or not isinstance(draft, str | os.PathLike):
            raise SymsldsError("expected one text, and no claims", "draft")
        return draft_of(check_text(Path(draft), preambles))
    if is_text:
        text = check_text(Path(claims), preambles)
        return TextVerification({**row_verdicts(text)}, skipped=tuple(text.skipped), _lists_all=all)
    if claims is None:
        return _audit()
    if is_file:
        with in_file(claims):
            return Verification(_judge_each(read_claims(Path(claims)), keep_going))
    if not isinstance(claims, Mapping):
        claims = {"claim": claims if right is None else (claims, right)}
    if not claims:
        raise SymsldsError("expected at least one claim", "claims")
    with at_key("assume"):
        assumptions = tuple(assumable(_relation(assumption)) for assumption in assume)
    named = {str(name): _from_sympy(claim, assumptions) for name, claim in claims.items()}
    return Verification(_judge_each(named, keep_going))


def _paths(files: Iterable[FilePath]) -> list[Path]:
    try:
        return [Path(file) for file in ([files] if isinstance(files, str | os.PathLike) else files)]
    except TypeError:
        raise SymsldsError(f"expected a list of files, got {quoted(files)}", "preamble") from None


def _from_sympy(claim: Any, assumptions: tuple[Relation, ...]) -> Claim | Unreadable:
    try:
        relation = _relation(claim)
    except SymsldsError as error:
        return Unreadable(quoted(claim), str(error))
    return Claim((relation,), relation.text, relation.text, assumptions=assumptions)


def _relation(claim: Any) -> Relation:
    if isinstance(claim, sympy.Rel):
        claim = claim.lhs, claim.rel_op, claim.rhs
    if isinstance(claim, tuple | list) and len(claim) == 2:
        claim = claim[0], "==", claim[1]
    if not isinstance(claim, tuple | list) or len(claim) != 3 or str(claim[1]) not in RELATIONS:
        raise SymsldsError(
            f"expected a pair (left, right), got {quoted(claim)}; '==' gives only a bool"
        )
    sides = (sympy.Integer(side) if isinstance(side, int) else side for side in claim[::2])
    left, right = aligned(*map(checked, sides))
    if shape_text(left) != shape_text(right):
        raise SymsldsError(
            f"the left side is {shape_text(left)} and the right is {shape_text(right)}"
        )
    text = f"{printing.text(left)} {claim[1]} {printing.text(right)}"
    relation = Relation(left, claim[1], right, text)
    if len({symbol.name for symbol in relation.symbols}) < len(relation.symbols):
        raise SymsldsError("two different symbols in it have the same name")
    return relation


def _judge_each(claims: Mapping[str, Claim | Unreadable], keep_going: bool) -> dict[str, Verdict]:
    verdicts = {}
    for name, claim in claims.items():
        verdict = verdicts[name] = judge(claim)
        if verdict.reason and not keep_going:
            raise SymsldsError(verdict.reason, dotted("claims", name))
    return verdicts


def _audit() -> Verification:
    from symslds.claims.paper.audit import CORRECTED, SCOPE, paper_claims

    claims = paper_claims()
    printed = {name: claim for name, claim in claims.items() if not name.endswith(CORRECTED)}
    verdicts = _judge_each(printed, keep_going=False)
    for name, verdict in verdicts.items():
        if verdict.verdict == "refuted" and name + CORRECTED in claims:
            verdicts[name] = replace(verdict, correction=judge(claims[name + CORRECTED]))
    return Verification(verdicts, SCOPE)
