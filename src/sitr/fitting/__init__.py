"""The whole fit, and its result. Start at `_fit`. Private."""
