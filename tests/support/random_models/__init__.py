"""Random models over all the features, and the checks that each of them must pass.

`recipes` describes a model as plain data, and `drawing` draws one from a seed. `building` makes the
library's objects from a recipe, and `plain` works out its rates with no help from the library.
`checking` runs the two side by side.

A new feature joins in three places: it is drawn in `drawing`, built in `building`, and given its
rates in `plain`. To look at one model, run `python -m tests.support.random_models SEED`.
"""
