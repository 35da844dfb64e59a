"""The maths of finding the channel: fits, sounding designs, geometry, synthetic channels. No I/O."""
