"""Where a filter's gain settles: the Riccati equation, and the steps of a user's lines."""
