"""Many samples: how each is solved, where they run, and what is kept of them."""
