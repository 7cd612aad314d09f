"""One call from its checked arguments on: prepare the data, and assemble the result."""
