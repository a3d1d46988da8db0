"""What is built on `extract`: inspecting, checking, comparing, batches and the doctor.

Guarantees: the same input gives the same answer, since samples are seeded. Distances are sampled, so
they can miss a speck, and prove nothing.
"""
