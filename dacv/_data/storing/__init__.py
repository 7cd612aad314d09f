"""Writing rows that come from top to bottom to a store that can be read at will."""
