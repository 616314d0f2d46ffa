"""`sweep`: what would change the miss."""
