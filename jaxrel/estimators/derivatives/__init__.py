"""The derivatives of Pf, and those of the limit state that they rest on."""
