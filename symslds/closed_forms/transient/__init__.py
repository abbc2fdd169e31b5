"""The error at a step, which is a number or the symbol n. Start at `methods`."""
