"""Paths, locks, and stores that are written whole or not at all."""
