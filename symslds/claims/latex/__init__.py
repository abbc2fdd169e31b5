"""Read equations from LaTeX. TeX is never run.

`macros` expands the source, `atom_reader` reads it as the `atoms` that the page shows, `rows`
finds its chains of equations, `names` matches its symbols to declared ones, and `formulas` hands
the result to the grammar of plain formulas. `documents` finds the macros and the equations of a
whole file.
"""
