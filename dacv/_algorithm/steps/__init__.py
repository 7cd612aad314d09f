"""The Newton step that leaves something out: a row, a group, or either with many classes."""
