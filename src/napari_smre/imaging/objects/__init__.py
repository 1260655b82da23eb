"""Objects and regions measured from raw photons, and the distances between objects."""
