"""How families of codes arrange their headers, numbers and sets of files. The modules of formats/ build on these."""
