"""Trips and load steps in time: the machines' slow states on a phasor network, compiled and batched."""
