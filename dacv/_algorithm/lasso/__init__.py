"""The lasso and the elastic net: fits on working sets, proximal steps, and refits."""
