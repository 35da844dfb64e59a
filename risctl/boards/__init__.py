"""Boards: element order, drivers, links and the threads that write to them."""
