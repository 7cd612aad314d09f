"""Leave-one-out fits, many to a pass, and what is built on them."""
