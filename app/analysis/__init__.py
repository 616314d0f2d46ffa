"""`analyse`: why the darts miss."""
