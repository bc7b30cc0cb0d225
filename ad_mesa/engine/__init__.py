"""Arrays and machine code: the rate cache, event selection and the event loops."""
