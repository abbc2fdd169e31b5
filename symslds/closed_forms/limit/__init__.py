"""The error in the limit, and the conditions under which there is one. Start at `methods`."""
