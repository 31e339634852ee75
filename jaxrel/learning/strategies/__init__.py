"""The strategies of `learn`, one a file."""
