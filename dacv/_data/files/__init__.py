"""Telling the format of a file, and finding the files of a folder or a pattern."""
