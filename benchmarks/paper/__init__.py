"""The experiments of Bianchi and Pruessmann's paper, on simulated data."""
