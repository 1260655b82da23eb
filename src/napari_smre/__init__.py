"""Denoise and deconvolve STED images, with an estimate of the error."""
