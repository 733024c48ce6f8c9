"""What every layer uses: errors, limits, time, progress, threads, files and the terminal."""
