"""Writing a live model as C99 for a microcontroller."""
