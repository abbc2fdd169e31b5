"""Read matrix formulas. The text is only ever matched, never run.

`plain` turns text into tokens, `parser` tokens into a `tree`, and `building` a tree into SymPy.
"""
