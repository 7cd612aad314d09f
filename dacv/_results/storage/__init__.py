"""Results, checkpoints and predictions in stores and files."""
