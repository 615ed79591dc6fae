"""Keys, mutual TLS, and the gRPC streams between neighbours."""
