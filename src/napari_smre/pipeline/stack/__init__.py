"""An array as channels of frames: its axes, its scan correction, its tiles and its size."""
