"""Estimates for many classes. A row, with its C predictors, takes a step as a group does."""
