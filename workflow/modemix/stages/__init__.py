"""The workflow: a module for each stage, and the results folder that they share."""
