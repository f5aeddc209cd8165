"""Block norms, regularizers, the dual step and the two Optax adapters."""
