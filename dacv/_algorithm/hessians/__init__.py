"""The routes to the Hessian: how each measures it, factors it and multiplies by it."""
