"""The implementations of `field.protocol.Field`, and `Network`, which makes one from what a user gives.

Guarantees: each gives the source's own values, however the points are batched; layers are handed out only once they
have been checked against those values; and setting a field up evaluates it only inside its box.
"""
