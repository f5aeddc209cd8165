"""The learners of the paper, and Ader."""
