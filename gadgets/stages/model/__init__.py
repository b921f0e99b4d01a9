"""The types that travel between the stages, and what a host lends to them."""
