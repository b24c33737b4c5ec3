"""For those who run many machines: verified weights, replay and the self-test."""
