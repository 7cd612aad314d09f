"""Formulas: their text, and the columns that they make from those of a table."""
