"""Standard errors: the Hessian's inverse on each side of the squared pulls and the penalty."""
