"""How the next runs are chosen."""
