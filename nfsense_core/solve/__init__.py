"""From an encoding operator to an image: CG, intensity correction and the k-space filter."""
