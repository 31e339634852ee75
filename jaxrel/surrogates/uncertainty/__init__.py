"""The uncertainty of a polynomial model's fit, and what it does to Pf."""
