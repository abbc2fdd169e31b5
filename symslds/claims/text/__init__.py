"""Check each row of a text against what stands before it. Nothing has been declared.

`notation` and `equations` read the rows, `asides` weighs what they leave out, and `kinds` notes how
the text uses each letter. For one row, `premises` picks earlier equations, `symbols` gives their
names sizes, and `setting` tests the row at a random point that satisfies them. `following` cuts
that down to what is needed, and proves it. If the row does not follow, `edits` lists what may mend
it. `checker` does this for each row in turn, `verdicts` collects the results, and `draft` prints
them as a claims file.
"""
