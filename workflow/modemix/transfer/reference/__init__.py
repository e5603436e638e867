"""The correction of a stand-in's matrices by a few maps from the real pipeline."""
