"""Opens the states that earlier releases saved. No other folder knows their formats."""

from pfmd_optax._migrations import pickles
from pfmd_optax._migrations.upgrade import upgrade

__all__ = ["upgrade"]

pickles.register()
