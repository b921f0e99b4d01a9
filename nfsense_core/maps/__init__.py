"""Masks, sensitivities and B0 maps from a multi-echo prescan."""
