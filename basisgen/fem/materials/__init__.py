"""What the finite elements do for materials that vary within a cell."""
