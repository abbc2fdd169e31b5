"""Check equations: a claims file, SymPy expressions, or the paper's."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import sympy

from symslds.algebra import printing
from symslds.algebra.measure import measure
from symslds.claims.file import read_claims
from symslds.claims.verdict import Claim, Verdict, judge
from symslds.report.tables import Displayed, Report, Table, Verbatim
from symslds.support.errors import SymsldsError, at_key, dotted, in_file, quoted
from symslds.support.output import document

_SHOWN_TERMS = 8


@dataclass(frozen=True, eq=False, repr=False)
class Verification(Displayed):
    """`claims` maps each name to its Verdict, as does `result[name]`. `scope` notes any limit."""

    claims: dict[str, Verdict]
    scope: str = ""

    def __getitem__(self, name: str) -> Verdict:
        return self.claims[name]

    @property
    def holds(self) -> bool:
        """Whether no claim was refuted."""
        return self.verdict != "refuted"

    @property
    def verdict(self) -> str:
        """The weakest verdict among the claims: "refuted", else "tested", else "proved"."""
        return min(
            (claim.verdict for claim in self.claims.values()),
            key=["refuted", "tested", "proved"].index,
        )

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
            if claim.verdict != "proved":
                report.append(
                    Verbatim([f"{name} is {claim.verdict}: {claim.statement}", *explanation(claim)])
                )
        return report


def explanation(claim: Verdict) -> Iterator[str]:
    def listed(values: Mapping[str, Any]) -> str:
        return ", ".join(f"{name} = {value}" for name, value in values.items())

    if claim.verdict == "tested":
        where = "; ".join(dict.fromkeys(map(listed, claim.sizes))) or "its fixed sizes"
        yield f"  Not proved. Equal in exact arithmetic on random matrices at {where}."
    if example := claim.counterexample:
        if claim.derived and len(claim.derived) < 400:
            yield f"  derived:  {claim.derived}"
        yield from (
            f"  {label:9} {_terms(terms)}"
            for label, terms in (("missing:", claim.missing), ("extra:", claim.extra))
            if terms
        )
        yield f"  example:  {listed(example.sizes | example.values)}"
        yield f"            gives {example.left} on the left and {example.right} on the right"
    if claim.holds_for_scalars:
        yield "  It does hold for scalars (tested), which is how such an error survives."
    if claim.correction:
        yield f"  corrected, and {claim.correction.verdict}: {claim.correction.statement}"


def _terms(terms: Sequence[str]) -> str:
    more = f" and {len(terms) - _SHOWN_TERMS} more" if len(terms) > _SHOWN_TERMS else ""
    return ", ".join(terms[:_SHOWN_TERMS]) + more


def verify(claims: Any = None, right: Any = None) -> Verification:
    """Prove, test or refute matrix equations.

    `claims` is the path of a claims file; or the left side of one claim, with `right`; or a SymPy
    `Eq` or a pair (left, right); or a mapping from names to those. With no argument, the equations
    of arXiv 2012.04542 are audited. Build expressions with `symslds.algebra`.
    """
    if claims is None:
        return _audit()
    if isinstance(claims, str | os.PathLike) and right is None:
        with in_file(claims):
            return Verification(_judged(read_claims(Path(claims))))
    named = (
        claims
        if isinstance(claims, Mapping)
        else {"claim": claims if right is None else (claims, right)}
    )
    if not named:
        raise SymsldsError("expected at least one claim", "claims")
    return Verification(
        _judged({str(name): _from_sympy(claim, str(name)) for name, claim in named.items()})
    )


def _from_sympy(claim: Any, name: str) -> Claim:
    with at_key(dotted("claims", name)):
        sides = claim.args if isinstance(claim, sympy.Eq) else claim
        if not isinstance(sides, tuple | list) or len(sides) != 2:
            raise SymsldsError(
                f"expected a pair (left, right), got {quoted(claim)}; '==' gives only a bool"
            )
        left, right = (sympy.Integer(side) if isinstance(side, int) else side for side in sides)
        symbols = measure(left).symbols | measure(right).symbols
        if len({symbol.name for symbol in symbols}) < len(symbols):
            raise SymsldsError("two different symbols in it have the same name")
        return Claim(left, right, f"{printing.text(left)} == {printing.text(right)}")


def _judged(claims: Mapping[str, Claim]) -> dict[str, Verdict]:
    verdicts = {}
    for name, claim in claims.items():
        with at_key(dotted("claims", name)):
            verdicts[name] = judge(claim)
    return verdicts


def _audit() -> Verification:
    from symslds.claims.paper.audit import CORRECTED, SCOPE, paper_claims

    claims = paper_claims()
    verdicts = _judged(
        {name: claim for name, claim in claims.items() if not name.endswith(CORRECTED)}
    )
    for name, verdict in verdicts.items():
        if verdict.verdict == "refuted" and name + CORRECTED in claims:
            verdicts[name] = replace(verdict, correction=judge(claims[name + CORRECTED]))
    return Verification(verdicts, SCOPE)
