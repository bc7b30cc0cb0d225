"""Small shared pieces that know nothing of biology: checks, errors, progress and portability."""
