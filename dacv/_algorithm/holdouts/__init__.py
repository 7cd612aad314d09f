"""Leaving out more than a row: groups, folds and the future."""
