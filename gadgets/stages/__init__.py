"""The generators that turn MRD messages into MRD images."""
