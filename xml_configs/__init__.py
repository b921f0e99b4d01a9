"""The shipped Gadgetron chains, as package data."""
