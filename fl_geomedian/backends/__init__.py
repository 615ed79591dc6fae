"""The back ends, which do all work on n × d numbers, with their interface and the choice of one."""
