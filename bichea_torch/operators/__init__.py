"""Pure tensor functions, which know nothing of methods, logs or files."""
