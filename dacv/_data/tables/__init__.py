"""Any table becomes Arrow arrays, which are typed in one place and laid out as X."""
