"""The hand derivations of arXiv 2012.04542 as printed, and their corrections."""
