"""Wrappers that turn any learner into another."""
