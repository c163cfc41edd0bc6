"""One module per input format. Each describes a file as a `Source`, without reading its rows."""
