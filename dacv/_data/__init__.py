"""Any source of data, turned into aligned rows."""
