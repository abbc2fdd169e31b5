"""Read a claims file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import sympy

from symslds.algebra.moments import is_random
from symslds.algebra.normal_form import NormalForms
from symslds.algebra.vectors import noise, random_vector, symmetric
from symslds.claims.building import build_claim, build_expression
from symslds.claims.verdict import Claim
from symslds.files import reading
from symslds.files.keys import table
from symslds.support import limits
from symslds.support.errors import SymsldsError, at_key, dotted, quoted

_SECTIONS = ("scalars", "matrices", "vectors", "noises", "definitions", "claims")


def read_claims(path: Path) -> dict[str, Claim]:
    text = reading.decode(reading.read_bytes(path))
    return build_claims(reading.parse_tables(text, path.suffix.lower() == ".json"))


def build_claims(
    tables: Mapping[str, Any], given: Mapping[str, Any] | None = None
) -> dict[str, Claim]:
    """`given` holds expressions that the text may use as if it had defined them."""
    sections = reading.top_level(tables, ("format", *_SECTIONS))
    names: dict[str, Any] = dict(given or {})

    def declare(name: Any) -> str:
        if not isinstance(name, str) or not name.isidentifier() or name == "I":
            raise SymsldsError(
                f"{quoted(name)} cannot be a name; use letters, digits and _, and not I"
            )
        if name in names:
            raise SymsldsError(f"{quoted(name)} is declared twice")
        return name

    with at_key("scalars"):
        if not isinstance(scalars := sections.get("scalars", []), list):
            raise SymsldsError(f"expected a list of names, got {quoted(scalars)}")
        for name in scalars:
            names[name] = sympy.Symbol(declare(name))
    definitions = {}
    for section in ("matrices", "vectors", "noises", "definitions"):
        for name, value in table(sections.get(section, {}), section).items():
            with at_key(dotted(section, name)):
                declare(name)
                if section == "matrices":
                    names[name] = _matrix(name, value)
                elif section == "vectors":
                    names[name] = random_vector(name, _size(value))
                elif section == "noises":
                    names[name] = _noise(name, build_expression(_text(value), names))
                else:
                    names[name] = definitions[name] = build_expression(_text(value), names)

    claims = {}
    for name, value in table(sections.get("claims", {}), "claims").items():
        with at_key(dotted("claims", name)):
            claims[name] = build_claim(_text(value), names, definitions)
    if not claims:
        raise SymsldsError('missing; add a claim such as name = "Cov(x1) == ..."', "claims")
    return claims


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise SymsldsError(f"expected a formula in quotes, got {quoted(value)}")
    return value


def _size(value: Any) -> Any:
    if isinstance(value, str) and (value := value.strip()).isidentifier():
        # Assumptions keep a size apart from a scalar of the same name.
        return sympy.Symbol(value, integer=True, positive=True)
    if isinstance(value, str) and value.isdecimal() and len(value) < 10:
        value = int(value)
    return sympy.Integer(limits.whole_number(value, "", 1, limits.CLAIM_SIZE))


def _matrix(name: str, value: Any) -> Any:
    if (
        not isinstance(value, list)
        or len(value) < 2
        or [str(v).lower() for v in value[2:]] not in ([], ["symmetric"])
    ):
        raise SymsldsError(
            f'expected [rows, columns] or [size, size, "symmetric"], got {quoted(value)}'
        )
    rows, columns = map(_size, value[:2])
    if len(value) == 2:
        return sympy.MatrixSymbol(name, rows, columns)
    if rows != columns:
        raise SymsldsError(f"a symmetric matrix is square, not {rows} x {columns}")
    return symmetric(name, rows)


def _noise(name: str, covariance: Any) -> Any:
    vector = noise(name, covariance)
    forms = NormalForms()
    polynomial = forms.of(covariance)
    if is_random(covariance) or not forms.is_zero(polynomial - polynomial.T):
        raise SymsldsError(
            'its covariance must be a fixed symmetric matrix; declare it "symmetric"'
        )
    return vector
