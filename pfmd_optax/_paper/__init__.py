"""The algorithms of the paper, one in each file, and Ader."""
