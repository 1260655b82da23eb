"""The dock widget, the reader and the samples. Only `widget` and `launch` need Qt."""
