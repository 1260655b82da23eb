"""Files in and out, with calibration. Internal."""
