"""Agreement among peers, with no socket, thread, clock or file of its own."""
