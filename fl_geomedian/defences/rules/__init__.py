"""The choices of `defence=`. Every module in this folder is imported to find them."""
