"""From settings and an image to a result. Internal."""
