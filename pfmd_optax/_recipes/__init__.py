"""Pipelines that need no bound on the gradients."""
