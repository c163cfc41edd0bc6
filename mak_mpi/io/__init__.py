"""Reading other codes' files, and reading and writing our own."""
