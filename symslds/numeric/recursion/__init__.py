"""The exact error over a finite horizon, at a cost linear in the steps."""
