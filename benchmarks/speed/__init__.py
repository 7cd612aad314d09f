"""dacv and its peers, side by side on the same cores. docs/performance.md reports it."""
