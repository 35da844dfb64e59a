"""The config file, checked and turned into a surface and drivers."""
