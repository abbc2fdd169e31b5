"""`tune`: what it is asked, how a filter is scored, and the search for the least score."""
