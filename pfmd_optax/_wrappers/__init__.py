"""Wrappers that turn any optimizer into another, apart from the paper's own."""
