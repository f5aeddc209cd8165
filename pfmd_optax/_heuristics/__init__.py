"""Our heuristics. They need no setting, and have no regret bound."""
