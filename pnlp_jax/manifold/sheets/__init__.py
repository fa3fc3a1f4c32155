"""Find the sheets from which to grow: from guesses, random starts and jumps."""
