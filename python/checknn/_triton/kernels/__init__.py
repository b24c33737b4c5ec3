"""Each kernel reads its tensors once, for a screen and for their checksums together.

Offsets are 32-bit, since larger tensors are not sent here. No float is added atomically, so a
kernel gives the same bits each time. A tally is zero at first: ``backends/fused_screens.cpp`` has
its layout.
"""
