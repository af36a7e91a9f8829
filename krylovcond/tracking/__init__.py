"""Private. State carried between steps: the factor of the basis and the orthogonality estimators."""
