"""The learning tasks. Each suite deals them into a tuning and a held-out half."""
