"""What an event does, whichever loop has drawn it.

`primitives` applies the pending event's list of effects, and `effects` has the code of each effect.
The other modules are the parts of those: mutation, the choice of a father, inheritance from two
parents, movement, and the fields that follow from an individual's traits.
"""
