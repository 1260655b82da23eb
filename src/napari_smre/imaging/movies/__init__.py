"""Using the neighbouring frames of a movie."""
