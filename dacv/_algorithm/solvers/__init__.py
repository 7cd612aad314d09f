"""Minimise the objective, and solve with its Hessian, at one pass over X a step."""
