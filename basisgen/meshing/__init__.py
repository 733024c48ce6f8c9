"""From an open file to a Domain with a coarse curved mesh."""
