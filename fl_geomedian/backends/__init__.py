"""All that touches n × d numbers: one interface, its back ends, and the choice among them."""
