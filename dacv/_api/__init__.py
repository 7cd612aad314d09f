"""The public functions. Each checks its arguments once, and then reads like the method."""
