"""The workflow's jobs, and the results folder that they share."""
