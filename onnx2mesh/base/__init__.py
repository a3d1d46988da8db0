"""What knows nothing of networks: options, errors, files, the box and the machine's limits.

Guarantees: a file is replaced whole or not at all, and a user's text reaches a
message only through `errors.printable`. Options are checked one by one and against each other here,
but not against a model.
"""
