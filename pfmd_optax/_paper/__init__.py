"""The algorithms of the paper, one in each file, and Ader.

Names with a colon are the labels in its LaTeX source, arXiv:2203.00444.
"""
