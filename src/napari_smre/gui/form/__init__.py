"""The form: every setting, with the labels, help and defaults of `Settings`."""
