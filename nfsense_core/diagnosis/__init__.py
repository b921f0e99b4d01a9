"""What the data residual says about the model: whether it fits, and at which delay or frequency it fits best."""
