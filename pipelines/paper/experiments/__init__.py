"""One module an experiment. Each has `measure(runs) -> (Section, Figure)`."""
