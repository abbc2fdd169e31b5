"""Single SymPy expressions and matrices of them: made from a model's formulas, and tidied."""
