"""Input handling: the user's tables and labels become a checked Trial of arrays. Private."""
