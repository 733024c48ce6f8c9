"""What is done with a result: verify, plot and export. `inspect` is here too."""
