"""Random fields, and the Karhunen-Loève expansion behind them."""
