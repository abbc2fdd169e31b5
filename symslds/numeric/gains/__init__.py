"""The part of a filter that no data enter: the Riccati recursion, or a user's lines."""

from symslds.numeric.gains.lines import LinesGains
from symslds.numeric.gains.riccati import RiccatiGains
from symslds.numeric.gains.rule import Gains
from symslds.numeric.problem import Problem

_RULES: dict[str, type[Gains]] = {"riccati": RiccatiGains, "lines": LinesGains}


def gains_of(problem: Problem) -> Gains:
    return _RULES[problem.filter.gain_rule](problem)
