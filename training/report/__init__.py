"""The errors of predicted poses, and the figure that shows them."""
