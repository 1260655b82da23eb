"""Restoring many files, for the command and the dock: no Qt and no printing. Internal."""
