"""Tables of any library, their labels, and their encoding as numbers."""
