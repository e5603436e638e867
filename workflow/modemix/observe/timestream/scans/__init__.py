"""Where detectors look: the simulated scans, and their splits and thin samples."""
