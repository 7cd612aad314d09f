"""How often the intervals for coefficients, effects and predictions hold the truth."""
