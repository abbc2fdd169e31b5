"""A formula's value at given parameters, with a bound on its round-off."""
