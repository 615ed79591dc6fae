"""Keys, mutual TLS, and the streams between neighbours."""
