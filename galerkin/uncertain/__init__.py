"""The user's own problem with random inputs: their laws, its terms, its medium, and their check."""
