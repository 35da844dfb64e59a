"""Talking to boards: the driver protocol, ports, serial links and the threads that write."""
