"""What a stage is, and the results folder: its stored files, status and history."""
