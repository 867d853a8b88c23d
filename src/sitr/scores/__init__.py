"""What is estimated, from what kind of data: a file for each kind. Start at `_score`. Private."""
