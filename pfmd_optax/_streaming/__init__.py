"""Learners of our own that read the loss itself, for small models on streams."""
