"""What the world is: the arm, the dart and board, task settings and the history record."""
