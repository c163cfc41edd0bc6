"""Binary containers that several codes write. These modules find and read arrays, and know nothing of their meaning."""
