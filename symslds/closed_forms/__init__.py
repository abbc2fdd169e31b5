"""Closed forms: the derivation specialised to a small model, and solved."""
