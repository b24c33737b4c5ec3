"""Fused screens for a GPU. ``csrc/checknn/backends/fused_screens.cpp`` gives them their work."""
