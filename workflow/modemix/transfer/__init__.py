"""From simulated columns to transfer matrices, and what is done with them."""
