"""The problem that is solved: its coordinates, its penalty, and what is left out."""
