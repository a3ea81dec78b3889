"""The data sets that ship with quantbook."""
