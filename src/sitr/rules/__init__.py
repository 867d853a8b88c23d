"""A fitted effect, free of the trial that it came from, and its saved file. Private."""
