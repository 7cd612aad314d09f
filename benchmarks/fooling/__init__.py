"""Tries to fool the sketch, to see if `sketch_error` is honest and the tuned penalty good."""
