"""From a net and its scenarios to arrays, and from a solved state back to result tables."""
