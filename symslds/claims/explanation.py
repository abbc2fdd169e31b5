"""A verdict in sentences."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from symslds.claims.text.verdicts import RowVerdict
from symslds.claims.verdict import Verdict

_COUNTED = ("suspect", "conditional", "proved", "tested", "given", "open", "unreadable")
_SHOWN_TERMS = 8


def explanation(claim: Verdict) -> Iterator[str]:
    """The lines that follow the claim's own, each indented."""
    if claim.reason:
        yield f"  {claim.reason}"
    if claim.link:
        yield f"  at link {claim.link}"
    if claim.verdict == "tested":
        yield f"  Not proved. {_evidence(claim)}"
    if example := claim.counterexample:
        if claim.derived and len(claim.derived) < 400:
            yield f"  derived:  {claim.derived}"
        for label, terms in (("missing:", claim.missing), ("extra:", claim.extra)):
            if terms:
                yield f"  {label:9} {_terms(terms)}"
        listed = ", ".join(filter(None, [_listed(example.sizes), _listed(example.values)]))
        yield f"  example:  {listed or 'it has no symbols'}"
        yield f"            gives {example.left} on the left and {example.right} on the right"
    if claim.holds_for_scalars:
        yield "  It does hold for scalars (tested), which is how such an error survives."
    yield from (f"  {note}" for note in claim.notes)
    if claim.correction:
        yield f"  corrected, and {claim.correction.verdict}: {claim.correction.statement}"


def row_explanation(row: RowVerdict) -> Iterator[str]:
    """An entry as a linter would print it: the place, the verdict, and what to look at."""
    said = row.suggestion or row.reason or (row.assumes and f"if {'; '.join(row.assumes)}")
    yield f"{row.file}:{row.line}: {row.verdict}" + (f": {said}" if said else "")
    if row.reading or row.statement:
        yield f"  {row.reading or row.statement}"
    if row.suggestion and row.assumes:
        yield f"  it then follows if {'; '.join(row.assumes)}"
    if row.uses:
        yield f"  uses {', '.join(row.uses)}"


def counts(rows: Sequence[RowVerdict]) -> str:
    found = Counter(str(row.verdict) for row in rows)
    listed = ", ".join(f"{found[v]} {v}" for v in _COUNTED if found[v] or v == "suspect")
    return f"{len(rows)} row{'s' * (len(rows) > 1)}: {listed}."


def _evidence(claim: Verdict) -> str:
    names = claim.sizes[0] if claim.sizes else {}
    ranges = [
        f"{name} = {min(values)} to {max(values)}"
        for name in names
        if (values := [sizes[name] for sizes in claim.sizes])
    ]
    where = f"{claim.trials} exact trials, at {', '.join(ranges) or 'its fixed sizes'}"
    if claim.is_search:
        return f"A search found no counterexample in {where}. It may still fail elsewhere."
    return f"Equal on random matrices in {where}."


def _listed(values: Mapping[str, object]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in values.items())


def _terms(terms: Sequence[str]) -> str:
    more = f" and {len(terms) - _SHOWN_TERMS} more" if len(terms) > _SHOWN_TERMS else ""
    return ", ".join(terms[:_SHOWN_TERMS]) + more
