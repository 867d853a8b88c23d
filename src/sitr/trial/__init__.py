"""The edge: tables and labels become a checked Trial of plain arrays. Private."""
