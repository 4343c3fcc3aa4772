"""Tables of poses in text files, and the guessing of what each column holds. Private."""
