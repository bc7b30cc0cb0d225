"""Makes the pictures and the printed output in the manual: python -m manual"""
