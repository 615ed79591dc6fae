"""The peers' Byzantine fault-tolerant consensus. It opens no socket, thread, clock or file."""
