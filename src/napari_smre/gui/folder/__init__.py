"""Restoring a folder from the dock."""
