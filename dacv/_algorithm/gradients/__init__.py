"""The risk's gradient with respect to the penalty of every column."""
