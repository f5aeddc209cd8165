"""Learners of our own that need no setting and have a bound. docs/proofs.md proves it."""
