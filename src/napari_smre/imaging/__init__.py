"""PSFs, noise, windows, objectives and their kernels. Internal."""
