"""Learners of our own that read the loss itself, for convex models on streams."""
