"""Utilities that know nothing of biology: input checks, errors, progress and portability."""
